package leasehold_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"net"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"leasehold.invalid/leasehold"
	kit "leasehold.invalid/leasehold/internal/testkit"
	"leasehold.invalid/leasehold/leaseholdtest"
)

// issue makes a certificate and its key, as files. With no parent it makes an authority.
func issue(t *testing.T, name string, parent *identity) *identity {
	made := &identity{key: kit.Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)), certificate: &x509.Certificate{
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour),
		DNSNames: []string{name}, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}, IsCA: parent == nil, BasicConstraintsValid: true,
	}}
	made.certificate.Subject.CommonName = name
	if parent == nil {
		parent = made
	}
	file := func(kind string, der []byte) string {
		return writeFile(t, string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der})))
	}
	made.certFile = file("CERTIFICATE", kit.Must(x509.CreateCertificate(rand.Reader, made.certificate, parent.certificate, made.key.Public(), parent.key)))
	made.keyFile = file("PRIVATE KEY", kit.Must(x509.MarshalPKCS8PrivateKey(made.key)))
	return made
}

type identity struct {
	certificate       *x509.Certificate
	key               *ecdsa.PrivateKey
	certFile, keyFile string
}

func TestAPIKeysAndTLSWorkFromOptionsAndFromTheEnvironment(t *testing.T) {
	const apiKey = "0123456789abcdef0123456789abcdef"
	ctx, authority := t.Context(), issue(t, "authority", nil)
	serving, reports := issue(t, "localhost", authority), issue(t, "reports", authority)
	secured := leaseholdtest.Start(t,
		"LEASEHOLD_TLS_CERT_FILE="+serving.certFile, "LEASEHOLD_TLS_KEY_FILE="+serving.keyFile,
		"LEASEHOLD_TLS_CLIENT_CA_FILE="+authority.certFile,
		"LEASEHOLD_CALLERS_FILE="+writeFile(t, fmt.Sprintf(`caller = [
			{ name = "billing", api_key_sha256 = "%x", roles = { "*" = "client" } },
			{ name = "reports", certificate = "reports", roles = { "*" = "client" } },
		]`, sha256.Sum256([]byte(apiKey)))))
	lock := func(endpoints string, options ...leasehold.ClientOption) error {
		client := kit.Must(leasehold.NewClient(endpoints, options...))
		defer client.Close()
		return client.Do(ctx, "k", succeed)
	}
	trust, key := leasehold.WithCAFile(authority.certFile), leasehold.WithAPIKey(apiKey)
	kit.OK(t, lock(secured.Endpoint, trust, key))
	kit.OK(t, lock(secured.Endpoint, trust, leasehold.WithCertificateFiles(reports.certFile, reports.keyFile)))
	kit.Is(t, lock(secured.Endpoint, trust), leasehold.ErrDenied)
	kit.Is(t, lock(secured.Endpoint, trust, leasehold.WithAPIKey("wrong")), leasehold.ErrDenied)
	// Loading the system's authorities may outlast the first handshake.
	kit.Eventually(t, "an untrusted server to be refused", func() bool {
		err := lock("https://"+secured.Endpoint, key, leasehold.WithRetryFor(0))
		kit.Is(t, err, leasehold.ErrUnavailable)
		return regexp.MustCompile("unknown authority.*WithCAFile.*docs/security.md").MatchString(err.Error())
	})
	// The server's hanging up may overtake its reason.
	kit.Eventually(t, "an authority to be refused as a client's certificate", func() bool {
		err := lock(secured.Endpoint, trust, leasehold.WithCertificateFiles(authority.certFile, authority.keyFile), leasehold.WithRetryFor(0))
		return regexp.MustCompile("WithCertificateFiles.*docs/security.md").MatchString(fmt.Sprint(err))
	})

	rotated := issue(t, "stranger", nil).certFile
	client := kit.Must(leasehold.NewClient(secured.Endpoint, leasehold.WithCAFile(rotated), key, leasehold.WithRetryFor(0)))
	defer client.Close()
	kit.Is(t, errOf(client.Get(ctx, "k")), leasehold.ErrUnavailable)
	kit.Check(os.WriteFile(rotated, kit.Must(os.ReadFile(authority.certFile)), 0o600))
	kit.Eventually(t, "the new authority to be trusted", func() bool { return errOf(client.Get(ctx, "k")) == nil })

	keyFile := writeFile(t, "retired")
	client = kit.Must(leasehold.NewClient(secured.Endpoint, trust, leasehold.WithAPIKeyFile(keyFile)))
	defer client.Close()
	kit.Is(t, errOf(client.Get(ctx, "k")), leasehold.ErrDenied)
	kit.Check(os.WriteFile(keyFile, []byte(apiKey), 0o600))
	kit.Eventually(t, "the new key to be sent", func() bool { return errOf(client.Get(ctx, "k")) == nil })
	kit.Check(os.WriteFile(keyFile, []byte("unknown-as-yet"), 0o600))
	for end := time.Now().Add(1500 * time.Millisecond); time.Now().Before(end); {
		kit.Must(client.Get(ctx, "k"))
	}
	pull(t, client.Watch(ctx, "k"))()

	t.Setenv("LEASEHOLD_ENDPOINT", secured.Endpoint)
	t.Setenv("LEASEHOLD_CA_CERT", authority.certFile)
	t.Setenv("LEASEHOLD_API_KEY_FILE", writeFile(t, apiKey+"\r\n"))
	t.Setenv("LEASEHOLD_NAMESPACE", "billing")
	t.Setenv("LEASEHOLD_OWNER", "ada")
	client = kit.Must(leasehold.Connect(ctx, ""))
	defer client.Close()
	kit.Must(client.Lock(ctx, "k"))
	leader := kit.Must(client.Leader(ctx, "k"))
	kit.Equal(t, leader.GetNamespace()+"/"+leader.GetOwner(), "billing/ada")
	// A client that names its servers must not send them the environment's key.
	kit.Is(t, lock(secured.Endpoint, trust), leasehold.ErrDenied)
}

func TestBadSettingsAreRefusedWithoutShowingSecrets(t *testing.T) {
	var refusals []error
	for _, bad := range []string{" , ", "ftp://a", "a:99999", "a:b", ":1", "a:1/path", "a b", "::1", "u:secret@a"} {
		refusals = append(refusals, errOf(leasehold.NewClient(bad)))
	}
	for _, bad := range []leasehold.ClientOption{
		leasehold.WithAPIKey("secret\nkey"),
		leasehold.WithAPIKeyFile(writeFile(t, "secret key")),
		leasehold.WithAPIKeyFile(t.TempDir() + "/absent"),
		leasehold.WithCAFile(writeFile(t, "secret")),
		leasehold.WithCAFile(t.TempDir() + "/absent"),
		leasehold.WithCertificateFiles(writeFile(t, "secret"), ""),
		leasehold.WithRequestTimeout(0),
	} {
		refusals = append(refusals, errOf(leasehold.NewClient(endpoints, bad)))
	}
	refusals = append(refusals, errOf(leasehold.NewClient("http://"+endpoints, leasehold.WithTLS(nil))))
	for i, err := range refusals {
		if !errors.Is(err, leasehold.ErrInvalid) || strings.Contains(err.Error(), "secret") {
			t.Errorf("case %d: %v", i, err)
		}
	}
}

func TestTheCommandLinesTimeoutBoundsAnOutage(t *testing.T) {
	link := kit.NewLink(t, endpoints)
	link.Silence()
	t.Setenv("LEASEHOLD_ENDPOINT", link.Endpoint)
	for _, timeout := range []string{"200ms", "0.2", "0.2 seconds", "0min 200msec"} {
		t.Setenv("LEASEHOLD_TIMEOUT", timeout)
		if err := errOf(leasehold.Connect(t.Context(), "")); !strings.Contains(fmt.Sprint(err), "within 200ms") {
			t.Errorf("%s gave %v", timeout, err)
		}
	}
	for _, timeout := range []string{"soon", "0", "-1s", "1 2", "5 parsecs"} {
		t.Setenv("LEASEHOLD_TIMEOUT", timeout)
		kit.Is(t, errOf(leasehold.NewClient("")), leasehold.ErrInvalid)
	}
}
