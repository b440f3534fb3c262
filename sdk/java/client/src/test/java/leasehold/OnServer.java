package leasehold;

import org.junit.jupiter.api.AfterEach;

/** A test with two clients, in a namespace of its own on a real server. */
abstract class OnServer {
  final ClientBuilder settings = Support.SERVER.newNamespace();
  final LeaseholdClient client = settings.connect();
  final LeaseholdClient other = settings.owner("other").connect();

  @AfterEach
  void closeClients() {
    client.close();
    other.close();
  }
}
