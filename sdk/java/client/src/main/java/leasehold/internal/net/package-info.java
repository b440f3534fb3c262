/** Reaching the service: names, connections, calls and failover. It is not public API. */
@NullMarked
package leasehold.internal.net;

import org.jspecify.annotations.NullMarked;
