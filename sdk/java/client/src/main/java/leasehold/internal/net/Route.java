package leasehold.internal.net;

import java.net.InetAddress;
import java.util.Optional;

/** What decides which server gets a call: an endpoint's turn, one of its addresses, the header. */
record Route(int turn, Optional<InetAddress> address, boolean namesNamespace) {}
