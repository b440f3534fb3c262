//! What the releases' servers send, as `scripts/record-release` saved it. Today's functions must answer
//! it as the release's own do, since those servers go on serving during a rollout.

use leasehold_tests::Database;
use serde::Deserialize;
use serde_json::Value;
use sqlx::postgres::PgRow;
use sqlx::{AssertSqlSafe, Column, PgConnection, Row, TypeInfo};

use super::migrate;

pub struct Release {
    /// With the release's own functions.
    pub dump: &'static str,
    /// What two of its servers sent to a restored dump.
    statements: &'static str,
    /// How many migrations it knows.
    migrations: i64,
    /// Whether a column of a row, in the answer to a statement, may differ.
    may_differ: fn(&str, &PgRow, &str) -> bool,
}

pub const FIRST: Release = Release {
    dump: include_str!("0.1.0.sql"),
    statements: include_str!("0.1.0.jsonl"),
    migrations: 3,
    may_differ: |column, row, sql| match column {
        // These say only how soon to ask again.
        "next_in" | "trim" => true,
        // Of the other rows of a load, it reads this column for other servers' waiters alone.
        "b" if row.get::<&str, _>("kind") != "namespace" => {
            let content: Value = row.get::<&str, _>("content").parse().unwrap_or_default();
            content["server"].as_i64().is_none_or(|server| sql.contains(&server.to_string()))
        }
        _ => false,
    },
};
pub const SECOND: Release = Release {
    dump: include_str!("0.1.1.sql"),
    statements: include_str!("0.1.1.jsonl"),
    migrations: 6,
    may_differ: |_, _, _| false,
};

/// All that the statements leave behind for users.
const EFFECTS: [&str; 4] = [
    "SELECT * FROM leasehold.leases ORDER BY namespace, key, token",
    "SELECT namespace, key, state, version FROM leasehold.keys ORDER BY 1, 2",
    "SELECT namespace, key, mark, done_until FROM leasehold.marks ORDER BY 1, 2, 3",
    "SELECT namespace, revision, base, total, voided, body FROM leasehold.events ORDER BY 1, 2",
];

#[derive(Deserialize)]
struct Statement {
    clock: i64,
    sql: String,
}

impl Release {
    pub async fn restore(&self) -> Database {
        let database = Database::create().await;
        database.execute(self.dump).await;
        database
    }

    async fn ask(&self, connection: &mut PgConnection, statement: &Statement) -> Vec<String> {
        let Statement { clock, sql } = statement;
        let as_recorded = AssertSqlSafe(format!("SET recorded.clock = {clock}; SELECT setseed(0)"));
        sqlx::raw_sql(as_recorded).execute(&mut *connection).await.unwrap();
        let rows = sqlx::raw_sql(AssertSqlSafe(sql.as_str())).fetch_all(connection).await;
        let rows = rows.unwrap_or_else(|error| panic!("{sql}: {error}"));
        // 0.1.1 can ask to be spared a line's front, and takes the front if it comes all the same.
        let is_optional = |row: &PgRow| {
            sql.contains("p_front_times => '{0}'") && ["front", "unread"].contains(&row.get("kind"))
        };
        rows.iter().filter(|row| !is_optional(row)).map(|row| self.show(row, sql)).collect()
    }

    /// Servers read columns by name, by number and by type.
    fn show(&self, row: &PgRow, sql: &str) -> String {
        let columns = row.columns().iter().map(|column| {
            let name = column.name();
            let value = match row.try_get_unchecked(column.ordinal()).unwrap() {
                _ if (self.may_differ)(name, row, sql) => "anything",
                // These are for people, and name the database's own tables by number.
                Some(_) if ["rewind", "reason"].contains(&name) => "some text",
                Some(value) => value,
                None => "null",
            };
            format!("{name} {} = {value}", column.type_info().name())
        });
        Vec::from_iter(columns).join(", ")
    }
}

#[tokio::test]
async fn the_statements_of_0_1_0_get_the_answers_that_it_expects() {
    replay(&FIRST).await;
}

#[tokio::test]
async fn the_statements_of_0_1_1_get_the_answers_that_it_expects() {
    replay(&SECOND).await;
}

async fn replay(release: &Release) {
    let (own, upgraded) = (release.restore().await, release.restore().await);
    migrate(&upgraded, &[]).await.success();
    let oldest_reader = "SELECT max(oldest_reader)::bigint FROM leasehold.migrations";
    assert!(upgraded.number(oldest_reader).await <= release.migrations);
    for database in [&own, &upgraded] {
        database.execute(include_str!("clock.sql")).await;
    }
    let (mut own, mut upgraded) = (own.connect().await, upgraded.connect().await);

    let recorded = release.statements.lines().map(|line| serde_json::from_str(line).unwrap());
    let mut statements: Vec<Statement> = recorded.collect();
    let clock = statements.last().unwrap().clock;
    statements.extend(EFFECTS.map(|sql| Statement { clock, sql: sql.into() }));
    let (mut commits, mut differences) = (0, Vec::new());
    for statement in &statements {
        let (expected, answer) =
            tokio::join!(release.ask(&mut own, statement), release.ask(&mut upgraded, statement));
        commits += usize::from(statement.sql.contains(".commit") && expected[0].contains("done"));
        let is_about_versions = ["leasehold.migrations", "leasehold.editions"]
            .iter()
            .any(|table| statement.sql.contains(table));
        if answer != expected && !is_about_versions {
            differences
                .push(format!("{}\nexpected {expected:#?}\nbut got {answer:#?}", statement.sql));
        }
    }
    assert!(
        differences.is_empty(),
        "{} answers differ:\n{}",
        differences.len(),
        differences.join("\n\n")
    );
    assert!(commits > 50, "the replay has strayed from the recording: {commits} commits passed");
}
