/**
 * The client of Leasehold, a service of locks with fencing tokens. Start at {@link
 * leasehold.LeaseholdClient}.
 */
@NullMarked
package leasehold;

import org.jspecify.annotations.NullMarked;
