//! `leasehold migrate --repair`, and how `doctor` leads to it.

use leasehold_proto::reason::{HELD, RECOVERING};
use leasehold_proto::v1::EndRecoveryRequest;
use leasehold_tests::request::{acquire, token};
use leasehold_tests::{Database, Server, assert_refused, run};
use tonic::Code;

use super::procedures::procedure;
use super::{Backup, Writer, assert_nothing_is_lost, contents, doctor, migrate, tool};
use crate::database::try_when_back;

/// What servers of 0.1.1 did during a restore: they made a namespace, two keys and rows for themselves
/// afresh, beside those that were loaded later. The job is made recent, since one is forgotten after a week.
const SECOND_ROWS: &str = r#"
    UPDATE leasehold.keys SET state = jsonb_set(state::jsonb, '{job,offered}', to_jsonb(leasehold.clock())) WHERE is_job;
    INSERT INTO leasehold.namespaces (name, revision, born) SELECT 'default', now, now FROM leasehold.clock() now;
    INSERT INTO leasehold.keys (namespace, key, generation, version, due, check_at, in_use, has_line, is_job, state)
    SELECT 'default', key, -now, now, now, now, false, false, false, '{"o":"too early","c":1}'
    FROM leasehold.clock() now, unnest(ARRAY['closed', 'report']) key"#;
const LOST_KEYS: &str = "
    ALTER TABLE leasehold.servers DROP CONSTRAINT servers_pkey;
    ALTER TABLE leasehold.canary DROP CONSTRAINT canary_pkey;
    ALTER TABLE leasehold.marks DROP CONSTRAINT marks_pkey;
    ALTER TABLE leasehold.keys DROP CONSTRAINT keys_pkey;
    INSERT INTO leasehold.servers SELECT * FROM leasehold.servers;
    INSERT INTO leasehold.canary VALUES (true), (true);
    INSERT INTO leasehold.keys SELECT * FROM leasehold.keys WHERE key = 'leader';
    INSERT INTO leasehold.marks (namespace, key, mark, done_until) VALUES ('default', 'migration', 'v1', 0)";

async fn assert_doctor_fails(database: &Database, words: &str) {
    let report = doctor(database).await;
    assert_eq!(report.code, Some(1), "{report:?}");
    assert!(
        report.stdout.contains(words) && report.stdout.contains("migrate --repair"),
        "{report:?}"
    );
}

#[tokio::test]
async fn what_0_1_1_damaged_is_refused_until_a_repair_that_keeps_marks_jobs_and_disabled_keys() {
    let sound = contents(&Writer::Today.database().await, &["--schema-only"]).await;
    for (damage, words) in [
        (SECOND_ROWS.to_owned(), "two rows"),
        (format!("{SECOND_ROWS}; {LOST_KEYS}"), "the primary key of servers"),
    ] {
        let database = Writer::Release011.database().await;
        database.execute(&damage).await;
        assert_doctor_fails(&database, words).await;
        let server = Server::builder(&database.url()).spawn().await;
        server.wait_for_log(words).await;
        assert_eq!(database.number("SELECT count(*) FROM leasehold.migrations").await, 6);
        let highest = database.number("SELECT max(revision) FROM leasehold.namespaces").await;

        let mut repair = procedure("Repair", ".");
        let report = run(repair.env("DATABASE_URL", database.url())).await.success();
        assert!(report.contains(r#""default/closed", which is disabled"#), "{report}");
        assert!(contents(&database, &["--schema-only"]).await == sound);
        assert_nothing_is_lost(&server).await;
        let calls = server.calls();
        assert_refused(try_when_back(&calls, "new").await, Code::Unavailable, RECOVERING);
        server.admin().end_recovery(EndRecoveryRequest {}).await.unwrap();
        assert!(token(&calls.take("new", "a").await) > highest);
        assert_refused(calls.acquire(acquire("leader", "a")).await, Code::Aborted, HELD);
    }
}

/// A migration that adds one must list it in `server/src/store/schema/parts.rs`.
#[tokio::test]
async fn the_loss_of_any_key_index_or_trigger_is_seen_and_repaired() {
    let database = Writer::Today.database().await;
    let sound = contents(&database, &["--schema-only"]).await;
    let drops = "
        SELECT string_agg(sql, ';') FROM (
            SELECT CASE WHEN indisprimary THEN format('ALTER TABLE %s DROP CONSTRAINT %I', indrelid::regclass, relname)
                        ELSE format('DROP INDEX %s', oid::regclass) END
            FROM pg_index JOIN pg_class ON oid = indexrelid WHERE relnamespace = 'leasehold'::regnamespace
            UNION ALL
            SELECT format('DROP TRIGGER %I ON %s', tgname, tgrelid::regclass) FROM pg_trigger) drops (sql)";
    let drops = database.text(drops).await;
    for drop in drops.split(';') {
        let is_seen = format!(
            "DO $$ BEGIN {drop}; PERFORM leasehold.check_complete(0, false); RAISE 'it went unseen';
             EXCEPTION WHEN SQLSTATE 'LH002' THEN NULL; END $$"
        );
        database.execute(&is_seen).await;
    }
    for (damage, words) in [
        (&*drops, "keys_check_at"),
        ("DROP FUNCTION leasehold.write_marks", "the function write_marks"),
    ] {
        database.execute(damage).await;
        assert_doctor_fails(&database, words).await;
        migrate(&database, &["--repair"]).await.success();
        assert!(contents(&database, &["--schema-only"]).await == sound);
    }

    database.execute("ALTER TABLE leasehold.outputs DROP size").await;
    assert_doctor_fails(&database, "the column outputs.size").await;
    assert!(migrate(&database, &["--repair"]).await.stderr.contains("restore a backup"));
}

/// A migration that adds one must list it in `server/src/store/schema/damage.rs`.
#[tokio::test]
async fn the_loss_of_any_column_is_seen() {
    let database = Writer::Today.database().await;
    // Without a column of these two, the first look at the schema fails.
    let columns = "
        SELECT string_agg(relname || '.' || attname, ' ') FROM pg_class c JOIN pg_attribute ON attrelid = c.oid
        WHERE relnamespace = 'leasehold'::regnamespace AND relkind = 'r' AND attnum > 0 AND NOT attisdropped
          AND relname NOT IN ('migrations', 'editions')";
    let columns = database.text(columns).await;
    for (table, name) in columns.split(' ').filter_map(|column| column.split_once('.')) {
        database.execute(&format!("ALTER TABLE leasehold.{table} RENAME {name} TO {name}_")).await;
    }
    let report = doctor(&database).await.stdout;
    let words = Vec::from_iter(report.split([' ', ',', '\n']));
    let unseen = Vec::from_iter(columns.split(' ').filter(|column| !words.contains(column)));
    assert!(unseen.is_empty(), "{unseen:?} are not in {report}");
}

#[tokio::test]
async fn a_repair_does_not_pass_off_an_unfinished_restore_as_whole() {
    let backup = Backup::of(&Writer::Today.database().await, &["--format=custom"]).await;
    let database = Database::create().await;
    for part in [
        &["--section=pre-data"][..],
        &["--data-only", "--table=migrations", "--table=cluster", "--table=keys"],
    ] {
        let mut restore = tool("pg_restore", &database);
        run(restore.arg("--no-owner").args(part).arg(backup.file())).await.success();
        let refused = migrate(&database, &["--repair"]).await;
        assert!(
            refused.code == Some(1) && refused.stderr.contains("restore a backup"),
            "{refused:?}"
        );
    }
}

#[tokio::test]
async fn a_repair_leaves_a_whole_database_as_it_is() {
    let database = Writer::Today.database().await;
    let before = contents(&database, &[]).await;
    assert_eq!(migrate(&database, &["--repair"]).await.success(), "the schema is up to date\n");
    assert!(contents(&database, &[]).await == before);
}
