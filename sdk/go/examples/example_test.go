// Package examples has the tests, and the code in the docs, that need more than the client.
package examples

import (
	"cmp"
	"context"
	"crypto/rand"
	"database/sql"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/lib/pq"

	"leasehold.invalid/leasehold"
	kit "leasehold.invalid/leasehold/internal/testkit"
	"leasehold.invalid/leasehold/leaseholdtest"
)

func send(ctx context.Context, db *sql.DB, client *leasehold.Client, lease *leasehold.Lease, invoice int) error {
	tx, err := db.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer tx.Rollback()
	// Refuses this transaction if a later holder of the key has written.
	fence := "SELECT leasehold_fence.enforce($1, $2, $3)"
	if _, err := tx.ExecContext(ctx, fence, client.Namespace(), lease.Key(), lease.Token()); err != nil {
		return err
	}
	update := "UPDATE invoices SET times_sent = times_sent + 1 WHERE id = $1"
	if _, err := tx.ExecContext(ctx, update, invoice); err != nil {
		return err
	}
	return tx.Commit()
}

func TestTheFenceRefusesALateWrite(t *testing.T) {
	ctx, client, db := t.Context(), leaseholdtest.Client(t), database(t)
	fence := kit.Must(exec.Command(cmp.Or(os.Getenv("LEASEHOLD_TEST_BINARY"), "leasehold"), "fence-sql").Output())
	kit.Must(db.Exec(string(fence) + "CREATE TABLE invoices AS SELECT 1 AS id, 0 AS times_sent"))
	stale := kit.Must(client.Lock(ctx, "invoice/1"))
	kit.OK(t, stale.Release(ctx))

	kit.OK(t, send(ctx, db, client, kit.Must(client.Lock(ctx, "invoice/1")), 1))
	err := send(ctx, db, client, stale, 1)
	if refusal, ok := kit.As[*pq.Error](err); !ok || refusal.Code != "LH001" {
		t.Fatalf("the late write gave %v", err)
	}
	var sent int
	kit.OK(t, db.QueryRow("SELECT times_sent FROM invoices").Scan(&sent))
	kit.Equal(t, sent, 1)
}

// database makes an application's database, on the Postgres that scripts/test-go starts.
func database(t *testing.T) *sql.DB {
	url := os.Getenv("LEASEHOLD_TEST_DATABASE_URL")
	if url == "" {
		t.Fatal("run scripts/test-go, or set LEASEHOLD_TEST_DATABASE_URL")
	}
	config := kit.Must(pq.NewConfig(url))
	// The driver's own default is to require TLS.
	config.SSLMode = cmp.Or(config.SSLMode, pq.SSLModePrefer)
	superuser := sql.OpenDB(kit.Must(pq.NewConnectorConfig(config)))
	config.Database = "go_" + strings.ToLower(rand.Text())
	kit.Must(superuser.Exec("CREATE DATABASE " + config.Database))
	db := sql.OpenDB(kit.Must(pq.NewConnectorConfig(config)))
	t.Cleanup(func() {
		db.Close()
		kit.Must(superuser.Exec("DROP DATABASE " + config.Database + " WITH (FORCE)"))
		superuser.Close()
	})
	return db
}
