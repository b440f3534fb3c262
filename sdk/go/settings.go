package leasehold

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"time"

	"go.opentelemetry.io/otel/metric"
	"google.golang.org/grpc"

	"leasehold.invalid/leasehold/internal/transport"
)

// A ClientOption is a setting of [Connect] or [NewClient].
type ClientOption func(*settings)

type settings struct {
	transport.Config
	owner                     string
	apiKey, apiKeyFile        string
	tls                       *tls.Config
	caFile, certFile, keyFile string
	meters                    metric.MeterProvider
	metrics                   *metrics
}

// WithNamespace sets the namespace of every key. The default is "default".
func WithNamespace(namespace string) ClientOption {
	return func(s *settings) { s.Namespace = namespace }
}

// WithOwner sets the name that the client's leases show. The default is host:pid.
func WithOwner(owner string) ClientOption {
	return func(s *settings) { s.owner = owner }
}

// WithAPIKey sends an API key with every call.
func WithAPIKey(key string) ClientOption {
	return func(s *settings) { s.apiKey, s.apiKeyFile = key, "" }
}

// WithAPIKeyFile takes the API key from a file. The client sees a change to it within a second.
// A server that does not know the new key yet is offered the one before.
func WithAPIKeyFile(path string) ClientOption {
	return func(s *settings) { s.apiKeyFile = path }
}

// WithTLS uses TLS for every endpoint. A nil config trusts the system's authorities, as an https://
// endpoint does without this option.
func WithTLS(config *tls.Config) ClientOption {
	return func(s *settings) { s.tls = cmp.Or(config, &tls.Config{}) }
}

// WithCAFile uses TLS, and trusts only the authorities in a PEM file. The file is read for each new
// connection, so it may be rotated.
func WithCAFile(path string) ClientOption {
	return func(s *settings) { s.caFile = path }
}

// WithCertificateFiles uses mutual TLS. The PEM files are read for each new connection.
func WithCertificateFiles(certificate, key string) ClientOption {
	return func(s *settings) { s.certFile, s.keyFile = certificate, key }
}

// WithRetryFor sets how long a call that gets no answer is repeated. The default is 10 s, and every
// server is tried at least once. Renewals ignore it: they go on until the lease's deadline.
func WithRetryFor(patience time.Duration) ClientOption {
	return func(s *settings) { s.RetryFor = patience }
}

// WithRequestTimeout bounds one attempt, beyond its wait in line. The default is 5 s.
func WithRequestTimeout(timeout time.Duration) ClientOption {
	return func(s *settings) { s.RequestTimeout = timeout }
}

// WithLogger sets where the client reports lost leases and outages. The default is [slog.Default].
func WithLogger(logger *slog.Logger) ClientOption {
	return func(s *settings) { s.Log = logger }
}

// WithDialOptions adds options to every connection, such as OpenTelemetry's stats handler.
func WithDialOptions(options ...grpc.DialOption) ClientOption {
	return func(s *settings) { s.DialOptions = append(s.DialOptions, options...) }
}

// WithMeterProvider sets where the client reports its lock metrics. The default is OpenTelemetry's
// global provider.
func WithMeterProvider(provider metric.MeterProvider) ClientOption {
	return func(s *settings) { s.meters = provider }
}

func defaultSettings() *settings {
	return &settings{Config: transport.Config{RetryFor: 10 * time.Second, RequestTimeout: 5 * time.Second}}
}

// apply takes the options, and fills in what follows from them.
func (s *settings) apply(options []ClientOption) {
	for _, option := range options {
		option(s)
	}
	host, _ := os.Hostname()
	s.owner = cmp.Or(s.owner, fmt.Sprintf("%s:%d", cmp.Or(host, "client"), os.Getpid()))
	s.Namespace = cmp.Or(s.Namespace, "default")
	s.Log = cmp.Or(s.Log, slog.Default())
	s.metrics = newMetrics(s.meters, s.Namespace)
	s.OnRetry = s.metrics.retried
}

func settle(endpoints string, options []ClientOption) (*settings, error) {
	s := defaultSettings()
	if s.Endpoints = endpoints; endpoints == "" {
		if err := s.readEnvironment(); err != nil {
			return nil, err
		}
	}
	s.apply(options)
	if s.RequestTimeout <= 0 {
		return nil, errors.New("the request timeout must be more than zero")
	}
	if (s.certFile == "") != (s.keyFile == "") {
		return nil, errors.New("a client certificate and its key must be given together")
	}
	if s.tls != nil || s.caFile != "" || s.certFile != "" {
		s.TLS = s.readTLS
	}
	return s, s.readAPIKey()
}

// readEnvironment takes the command line's variables.
func (s *settings) readEnvironment() error {
	s.Endpoints = cmp.Or(os.Getenv("LEASEHOLD_ENDPOINT"), "127.0.0.1:7420")
	s.Namespace, s.owner = os.Getenv("LEASEHOLD_NAMESPACE"), os.Getenv("LEASEHOLD_OWNER")
	s.apiKey, s.apiKeyFile = os.Getenv("LEASEHOLD_API_KEY"), os.Getenv("LEASEHOLD_API_KEY_FILE")
	s.caFile = os.Getenv("LEASEHOLD_CA_CERT")
	s.certFile, s.keyFile = os.Getenv("LEASEHOLD_CLIENT_CERT"), os.Getenv("LEASEHOLD_CLIENT_KEY")
	if text := os.Getenv("LEASEHOLD_TIMEOUT"); text != "" {
		timeout := parseDuration(text)
		if timeout <= 0 {
			return fmt.Errorf("LEASEHOLD_TIMEOUT must be a duration above zero, such as 10s, and not %q", text)
		}
		s.RetryFor, s.RequestTimeout = timeout, min(timeout, s.RequestTimeout)
	}
	return nil
}

func (s *settings) readAPIKey() error {
	if s.apiKeyFile != "" {
		file := &keyFile{path: s.apiKeyFile}
		s.APIKeys = file.keys
		return file.read()
	}
	if s.apiKey == "" {
		return nil
	}
	key, err := parseAPIKey(s.apiKey)
	s.APIKeys = func() (string, string) { return key, "" }
	return err
}

func (s *settings) readTLS() (*tls.Config, error) {
	config := cmp.Or(s.tls, &tls.Config{}).Clone()
	if s.caFile != "" {
		authorities, err := os.ReadFile(s.caFile)
		if err != nil {
			return nil, fmt.Errorf("cannot read the certificate authorities: %w", err)
		}
		config.RootCAs = x509.NewCertPool()
		if !config.RootCAs.AppendCertsFromPEM(authorities) {
			return nil, fmt.Errorf("%s holds no PEM certificate", s.caFile)
		}
	}
	if s.certFile != "" {
		certificate, err := tls.LoadX509KeyPair(s.certFile, s.keyFile)
		if err != nil {
			return nil, fmt.Errorf("cannot use the client certificate %s: %w", s.certFile, err)
		}
		config.Certificates = []tls.Certificate{certificate}
	}
	return config, nil
}
