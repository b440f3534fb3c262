// Package leasehold is the client of the Leasehold lock service.
//
// [Connect] makes a [Client]. [Client.Lock] waits for a key and gives a [Lease], which renews itself
// until it is released. The lease's context ends, with its cause, before the key can pass to anyone
// else. [Client.Do] runs a function under a lease and reports its outcome.
//
// Code that takes a [Locker] also runs with no service, on an [InProcess].
//
// Send the lease's token with every write. No lock can stop a paused process from writing late, but
// a resource that checks the token can.
//
// Tell errors apart with [errors.Is], against this package's Err values and those of the context.
// An outage is [ErrUnavailable], and never [ErrHeld].
package leasehold
