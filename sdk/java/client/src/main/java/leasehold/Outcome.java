package leasehold;

/** How the work under a lease ended. Only a success makes a {@code once} mark done. */
public enum Outcome {
  UNSPECIFIED,
  SUCCEEDED,
  FAILED
}
