/** The workings of the double for tests. It is not public API. */
@NullMarked
package leasehold.internal.fake;

import org.jspecify.annotations.NullMarked;
