//! The primary keys, indexes and triggers of each version of the schema. A restore creates them
//! after it has loaded the rows, so the tables are complete only when all these parts exist.

use std::ops::RangeInclusive;

const TODAY: i32 = i32::MAX;

pub(super) struct Part {
    pub versions: RangeInclusive<i32>,
    pub table: &'static str,
    pub kind: Kind,
}

pub(super) enum Kind {
    /// The key's columns today, and which of several rows with the same key a repair keeps.
    PrimaryKey {
        columns: &'static str,
        best_first: &'static str,
    },
    Index {
        name: &'static str,
        on: &'static str,
    },
    Trigger {
        name: &'static str,
    },
}

const fn key(
    since: i32,
    table: &'static str,
    columns: &'static str,
    best_first: &'static str,
) -> Part {
    Part { versions: since..=TODAY, table, kind: Kind::PrimaryKey { columns, best_first } }
}

const fn index(since: i32, table: &'static str, name: &'static str, on: &'static str) -> Part {
    Part { versions: since..=TODAY, table, kind: Kind::Index { name, on } }
}

const fn trigger(versions: RangeInclusive<i32>, table: &'static str, name: &'static str) -> Part {
    Part { versions, table, kind: Kind::Trigger { name } }
}

pub(super) const PARTS: &[Part] = &[
    key(1, "namespaces", "name, generation", "revision DESC"),
    key(1, "keys", "namespace, key, generation", "version DESC"),
    key(1, "marks", "namespace, key, mark", "done_until DESC"),
    key(1, "waiters", "name", "ticket"),
    key(1, "events", "namespace, revision", "total DESC"),
    key(1, "trails", "namespace, revision", "key"),
    key(1, "servers", "id, generation", "beat DESC"),
    key(1, "cluster", "one", "paused_until DESC"),
    key(1, "canary", "one", "one"),
    key(1, "migrations", "version", "oldest_reader DESC"),
    key(4, "memos", "name", "version DESC"),
    key(4, "editions", "edition", "edition"),
    key(5, "outputs", "namespace, key, token", "size DESC"),
    key(6, "departures", "server, attempt", "until DESC"),
    key(8, "roster", "server", "admitted"),
    key(9, "sightings", "until, name, server", "seen DESC"),
    key(10, "tally", "one", "namespaces DESC"),
    key(11, "acts", "namespace, revision", "total DESC"),
    key(12, "issuer_keys", "url", "fetched_at DESC"),
    index(1, "keys", "keys_check_at", "(check_at)"),
    index(1, "keys", "keys_jobs", "(namespace, key, generation) WHERE is_job"),
    index(1, "waiters", "waiters_line", "(namespace, key, ticket)"),
    index(1, "marks", "marks_done_until", "(done_until)"),
    index(1, "trails", "trails_name", "(name, revision)"),
    index(4, "marks", "marks_news", "((namespace || '/' || key), version) WHERE version > 0"),
    index(4, "memos", "memos_news", "(path, version)"),
    index(4, "memos", "memos_until", "(until)"),
    index(5, "outputs", "outputs_written", "(written)"),
    index(6, "departures", "departures_until", "(until)"),
    trigger(2..=3, "keys", "vanished"),
    trigger(7..=TODAY, "namespaces", "namespaces_loaded"),
    trigger(7..=TODAY, "keys", "keys_loaded"),
    trigger(7..=TODAY, "marks", "marks_loaded"),
    trigger(7..=TODAY, "cluster", "cluster_loaded"),
];

/// SQL that drops the tables which a migration is about to create. `pg_restore --clean` leaves the
/// tables that its dump, of an earlier release, does not know.
pub(super) fn drop_tables_of(version: i32) -> String {
    let is_new = |part: &&Part| {
        let is_table = matches!(part.kind, Kind::PrimaryKey { .. });
        is_table && version > 1 && *part.versions.start() == version
    };
    let drop = |part: &Part| format!("DROP TABLE IF EXISTS leasehold.{};", part.table);
    PARTS.iter().filter(is_new).map(drop).collect()
}

/// The PL/pgSQL block that checks the tables. It reads the variables `p_edition` and `p_thorough`.
pub(super) fn check_complete() -> String {
    let row = |Part { versions, table, kind }: &Part| {
        let name = match kind {
            Kind::PrimaryKey { .. } => "NULL".into(),
            Kind::Index { name, .. } | Kind::Trigger { name } => format!("'{name}'"),
        };
        format!("({}, {}, '{table}', {name})", versions.start(), versions.end())
    };
    let rows = Vec::from_iter(PARTS.iter().map(row)).join(", ");
    include_str!("../sql/check_complete.sql").replace("{parts}", &rows)
}

/// `check_complete` as a PL/pgSQL statement that declares those variables itself.
pub(super) fn check_complete_here(thorough: bool) -> String {
    let block = check_complete();
    format!("DECLARE p_edition integer := 0; p_thorough boolean := {thorough}; BEGIN\n{block} END;")
}

/// An SQL condition: whether a server or a restore has begun to fill the schema. An empty schema is
/// one that an administrator made for a first installation.
pub(super) fn is_begun() -> String {
    let tables = Vec::from_iter(PARTS.iter().map(|part| part.table)).join(",");
    format!(
        "EXISTS (SELECT FROM pg_namespace n WHERE nspname = 'leasehold' AND (
             EXISTS (SELECT FROM pg_proc WHERE pronamespace = n.oid)
             OR EXISTS (SELECT FROM pg_class WHERE relnamespace = n.oid AND relname = ANY ('{{{tables}}}'))))"
    )
}
