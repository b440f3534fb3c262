/** Spring Integration's locks as leases. */
@NullMarked
package leasehold.integration;

import org.jspecify.annotations.NullMarked;
