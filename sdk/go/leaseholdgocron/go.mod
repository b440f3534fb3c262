// Each requirement is the oldest that works, so that it raises none of a user's. scripts/check-go-versions tests them.
module leasehold.invalid/leasehold/leaseholdgocron

go 1.24.0

require (
	github.com/go-co-op/gocron/v2 v2.11.0
	github.com/google/uuid v1.6.0
	github.com/jonboulle/clockwork v0.4.0
	leasehold.invalid/leasehold v0.0.0
)

require (
	github.com/go-logr/logr v1.3.0 // indirect
	github.com/go-logr/stdr v1.2.2 // indirect
	github.com/robfig/cron/v3 v3.0.1 // indirect
	go.opentelemetry.io/otel v1.20.0 // indirect
	go.opentelemetry.io/otel/metric v1.20.0 // indirect
	go.opentelemetry.io/otel/trace v1.20.0 // indirect
	golang.org/x/exp v0.0.0-20240613232115-7f521ea00fb8 // indirect
	golang.org/x/net v0.22.0 // indirect
	golang.org/x/sys v0.18.0 // indirect
	golang.org/x/text v0.14.0 // indirect
	google.golang.org/genproto/googleapis/rpc v0.0.0-20240318140521-94a12d6c2237 // indirect
	google.golang.org/grpc v1.64.0 // indirect
	google.golang.org/protobuf v1.34.2 // indirect
)

replace leasehold.invalid/leasehold => ../
