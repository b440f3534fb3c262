// Package peek lets the adapters read and make options of the client's, which users cannot.
package peek

import "time"

// Terms are what some options add up to.
type Terms struct {
	TTL     time.Duration
	HasOnce bool
}

// Options takes a []leasehold.Option. That package sets it, since this one cannot import it.
var Options func(options any) Terms

// AnswerWithin makes a leasehold.Option that shortens the client's request timeout for one Lock.
var AnswerWithin func(time.Duration) any
