package leasehold

import (
	"maps"
	"math"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"leasehold.invalid/leasehold/internal/peek"
	pb "leasehold.invalid/leasehold/leaseholdv1"
)

// An Option is a term of a lease, or of the way to ask for one. A method that cannot honour an
// option fails with [ErrInvalid].
type Option struct {
	name    string
	methods method
	apply   func(*terms)
}

// method is a set of the ways to take a lease.
type method int

const (
	lockMethod method = 1 << iota
	lockAllMethod
	claimMethod
	leadMethod
	jobMethod
	anyMethod = 1<<iota - 1
)

var methodNames = map[method]string{
	lockMethod: "Lock", lockAllMethod: "LockAll", claimMethod: "Claim", leadMethod: "Lead", jobMethod: "ServeJob",
}

type terms struct {
	method                          method
	owner, once                     string
	metadata                        map[string]string
	ttl, maxHold, minHold, remember *durationpb.Duration
	mode                            pb.Mode
	limit                           int32
	maxWait, answerWithin           time.Duration
	onWait                          func(*HeldError)
	cron, timeZone                  string
	catchUp, alertAfter             *durationpb.Duration
	retries                         int32
	parameters                      []*pb.Parameter
	keepOutput                      bool
	// problem is what the service would not notice, since it takes zero to mean unset.
	problem string
}

func (c *Client) terms(m method, options []Option) (*terms, error) {
	// The owner is always named: a server would use our address, which may change with a repeat.
	t := &terms{method: m, owner: c.owner, maxWait: forever}
	for _, option := range options {
		if option.apply == nil {
			continue
		}
		if option.methods&m == 0 {
			return nil, invalid("%s does not take the option %s", methodNames[m], option.name)
		}
		option.apply(t)
	}
	if t.problem != "" {
		return nil, invalid("%s", t.problem)
	}
	return t, nil
}

func init() {
	peek.Options = func(options any) peek.Terms {
		var t terms
		for _, option := range options.([]Option) {
			if option.apply != nil {
				option.apply(&t)
			}
		}
		return peek.Terms{TTL: t.ttl.AsDuration(), HasOnce: t.once != ""}
	}
	peek.AnswerWithin = func(limit time.Duration) any {
		return Option{"AnswerWithin", lockMethod, func(t *terms) { t.answerWithin = limit }}
	}
}

// TTL is how long a lease outlives its last renewal, and so how long a dead holder blocks the key.
// The default is 15 s.
func TTL(ttl time.Duration) Option {
	return Option{"TTL", anyMethod, func(t *terms) { t.ttl = durationpb.New(ttl) }}
}

// Owner names the holder, for people to read. It confers nothing. The default is the client's.
func Owner(name string) Option {
	return Option{"Owner", anyMethod, func(t *terms) {
		if name != "" {
			t.owner = name
		}
	}}
}

// Metadata adds entries that anyone can see with the lease, such as the holder's address.
func Metadata(entries map[string]string) Option {
	return Option{"Metadata", anyMethod, func(t *terms) {
		if t.metadata == nil {
			t.metadata = map[string]string{}
		}
		maps.Copy(t.metadata, entries)
	}}
}

// MaxHold ends the lease this long after its grant, in case the work hangs.
func MaxHold(longest time.Duration) Option {
	return Option{"MaxHold", anyMethod, func(t *terms) { t.maxHold = durationpb.New(longest) }}
}

// MinHold keeps the key taken this long from its grant, even if it is released sooner.
func MinHold(shortest time.Duration) Option {
	return Option{"MinHold", lockMethod | leadMethod, func(t *terms) { t.minHold = durationpb.New(shortest) }}
}

// Shared holds the key beside other shared holders, as a reader does.
func Shared() Option {
	return Option{"Shared", lockMethod | lockAllMethod, func(t *terms) { t.mode = pb.Mode_MODE_SHARED }}
}

// Semaphore holds the key as one of at most this many shared holders.
func Semaphore(holders int) Option {
	return Option{"Semaphore", lockMethod, func(t *terms) {
		if holders < 1 {
			t.problem = "a semaphore needs at least one holder"
		}
		t.mode, t.limit = pb.Mode_MODE_SHARED, int32(min(holders, math.MaxInt32))
	}}
}

// Once marks the work, as an image tag might. After one holder with this mark has reported success,
// the others get [ErrAlreadyDone], and [Client.Claim] passes the key over.
func Once(mark string) Option {
	return Option{"Once", lockMethod | claimMethod, func(t *terms) {
		if mark == "" {
			t.problem = "the Once mark is empty"
		}
		t.once = mark
	}}
}

// Remember is how long a [Once] mark stays done. The default is until an operator forgets it.
func Remember(span time.Duration) Option {
	return Option{"Remember", lockMethod | claimMethod, func(t *terms) { t.remember = durationpb.New(span) }}
}

// MaxWait waits in line for at most this long, and then fails with a [HeldError] that names the
// holder. With zero the call only tries.
func MaxWait(longest time.Duration) Option {
	return Option{"MaxWait", lockMethod | lockAllMethod, func(t *terms) { t.maxWait = max(longest, 0) }}
}

// OnWait calls tell before the caller joins the line, to say whom it has to wait for. If
// that is a pause in grants, the error names no holder.
func OnWait(tell func(*HeldError)) Option {
	return Option{"OnWait", lockMethod | lockAllMethod | leadMethod, func(t *terms) { t.onWait = tell }}
}

// Cron is a job's schedule, such as "0 */2 * * *". Without it a job runs only when it is triggered.
func Cron(schedule string) Option {
	return Option{"Cron", jobMethod, func(t *terms) { t.cron = schedule }}
}

// TimeZone is the zone of a job's schedule, such as "Europe/Paris". The default is UTC.
func TimeZone(name string) Option {
	return Option{"TimeZone", jobMethod, func(t *terms) { t.timeZone = name }}
}

// CatchUp runs a job late for a scheduled time that was missed, if that is no older than this.
// Several missed times make one run, whose TriggerTime is the latest of them.
func CatchUp(within time.Duration) Option {
	return Option{"CatchUp", jobMethod, func(t *terms) { t.catchUp = durationpb.New(within) }}
}

// Retries tries a job's failed or lost run again, up to this many times, after a growing delay.
func Retries(times int) Option {
	return Option{"Retries", jobMethod, func(t *terms) { t.retries = int32(min(max(times, -1), math.MaxInt32)) }}
}

// Param declares a parameter of a job that each trigger must supply. The run has it in its Args.
func Param(name string) Option {
	return Option{"Param", jobMethod, func(t *terms) { t.parameters = append(t.parameters, &pb.Parameter{Name: name}) }}
}

// ParamOr declares a parameter with a default. A scheduled job may have only these.
func ParamOr(name, defaultValue string) Option {
	return Option{"ParamOr", jobMethod, func(t *terms) {
		t.parameters = append(t.parameters, &pb.Parameter{Name: name, DefaultValue: &defaultValue})
	}}
}

// KeepOutput has the service keep the end of what each of a job's runs writes to [Lease.Output].
func KeepOutput() Option {
	return Option{"KeepOutput", jobMethod, func(t *terms) { t.keepOutput = true }}
}

// AlertAfter raises an alert if a job's run is still under way after this long. The run goes on.
func AlertAfter(span time.Duration) Option {
	return Option{"AlertAfter", jobMethod, func(t *terms) { t.alertAfter = durationpb.New(span) }}
}
