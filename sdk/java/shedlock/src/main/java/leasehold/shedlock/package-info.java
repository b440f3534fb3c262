/** ShedLock's locks as leases, with tokens, a history and renewal. */
@NullMarked
package leasehold.shedlock;

import org.jspecify.annotations.NullMarked;
