package leaseholdgocron_test

import (
	"crypto/sha256"
	"fmt"
	"log/slog"
	"os"
	"strings"
	"testing"

	"leasehold.invalid/leasehold"
	kit "leasehold.invalid/leasehold/internal/testkit"
	"leasehold.invalid/leasehold/leaseholdgocron"
	"leasehold.invalid/leasehold/leaseholdtest"
)

func TestAnElectorOutlastsADenialButDoesNotStartUnderOne(t *testing.T) {
	t.Parallel()
	const apiKey = "the-key-of-the-scheduler-in-this-test"
	ctx, callers, log := t.Context(), t.TempDir()+"/callers", kit.Must(os.Create(t.TempDir()+"/log"))
	defer log.Close()
	setRole := func(role string) {
		entry := `caller = [{ name = "scheduler", api_key_sha256 = "%x", roles = { "*" = %q } }]`
		kit.OK(t, os.WriteFile(callers, fmt.Appendf(nil, entry, sha256.Sum256([]byte(apiKey)), role), 0o600))
	}
	setRole("client")
	client := leaseholdtest.Start(t, "LEASEHOLD_CALLERS_FILE="+callers).
		Client(t, leasehold.WithAPIKey(apiKey), leasehold.WithLogger(slog.New(slog.NewTextHandler(log, nil))))
	elector := kit.Must(leaseholdgocron.NewElector(ctx, client, "scheduler", 0, leasehold.TTL(ttl)))

	setRole("viewer")
	kit.Eventually(t, "a refused campaign", func() bool {
		return strings.Contains(string(kit.Must(os.ReadFile(log.Name()))), "a candidate is refused")
	})
	kit.Is(t, elector.IsLeader(ctx), leaseholdgocron.ErrNotLeader)
	_, err := leaseholdgocron.NewElector(ctx, client, "scheduler", 0)
	kit.Is(t, err, leasehold.ErrDenied)

	setRole("client")
	kit.Eventually(t, "a new term", func() bool { return elector.IsLeader(ctx) == nil })
	kit.OK(t, elector.Close())
}
