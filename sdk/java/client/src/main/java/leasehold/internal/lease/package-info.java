/** Taking, renewing and releasing leases. It is not public API. */
@NullMarked
package leasehold.internal.lease;

import org.jspecify.annotations.NullMarked;
