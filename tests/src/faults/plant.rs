//! Bugs that a run plants in its own database, to show that the checks can fail.

use clap::ValueEnum;
use sqlx::{AssertSqlSafe, Connection, PgConnection};

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Plant {
    /// A commit does not check that the key is as it was loaded.
    SkipVersionCheck,
    /// A `once` mark is recorded as already run out.
    ForgetMarks,
    /// A commit is answered before it is flushed. It takes a crash of Postgres to show.
    AnswerBeforeFlush,
    /// A waiter joins the front of the line.
    JumpTheLine,
    /// A backup leaves out the keys and the marks. It takes a restore to show.
    PartialDump,
}

impl Plant {
    /// Replaces one of the store's functions with a faulty copy.
    pub(super) async fn sow(self, url: &str) {
        let (function, right, wrong) = match self {
            Self::SkipVersionCheck => {
                ("commit_round", "p_keys[i], p_versions[i])", "p_keys[i], k.version)")
            }
            Self::ForgetMarks => {
                ("write_marks", "v_item.mark, v_item.done_until", "v_item.mark, 0")
            }
            Self::AnswerBeforeFlush => (
                "commit_round",
                "leasehold.flush_on_commit()",
                "set_config('synchronous_commit', 'off', true)",
            ),
            Self::JumpTheLine => (
                "write_waiters",
                "THEN p_base - v_ticket ELSE",
                "THEN 9000000000000000 - p_base + v_ticket ELSE",
            ),
            Self::PartialDump => return,
        };
        let mut connection = PgConnection::connect(url).await.expect("Postgres is up");
        let source = sqlx::query_scalar("SELECT pg_get_functiondef(('leasehold.' || $1)::regproc)");
        let source: String =
            source.bind(function).fetch_one(&mut connection).await.expect(function);
        assert!(source.contains(right), "{function} no longer has {right:?} to replace");
        let faulty = sqlx::raw_sql(AssertSqlSafe(source.replace(right, wrong)));
        faulty.execute(&mut connection).await.expect("a faulty function");
    }
}
