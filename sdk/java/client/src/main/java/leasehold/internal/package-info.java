/** The client's workings. Nothing here is public API, and any release may change it. */
@NullMarked
package leasehold.internal;

import org.jspecify.annotations.NullMarked;
