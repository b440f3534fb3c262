/** The conformance suite's driver, and the benchmark. They use only the client's public API. */
@NullMarked
package leasehold.tools;

import org.jspecify.annotations.NullMarked;
