//! A file outside the service, in which the drivers' work writes what it does. The order of its
//! lines is the order of the effects, so it shows who worked beside whom without any clock.

use std::fs;
use std::ops::RangeInclusive;
use std::time::Duration;

use tempfile::TempDir;

use super::protocol::Work;
use crate::{eventually, eventually_some};

/// The pause after each step of work.
pub const STEP: Duration = Duration::from_millis(20);

pub struct Ledger(TempDir);

/// The work that was done under one lease.
#[derive(Clone, Debug)]
pub struct Spell {
    pub name: String,
    pub key: String,
    pub token: i64,
    pub was_told: bool,
    pub has_ended: bool,
    /// The numbers of the lines that are effects: its beginning, and each step.
    effects: Vec<usize>,
}

impl Spell {
    fn span(&self) -> RangeInclusive<usize> {
        self.effects[0]..=self.effects[self.effects.len() - 1]
    }

    /// How many of its steps came after the other had begun.
    pub fn steps_after(&self, other: &Spell) -> usize {
        self.effects.iter().filter(|line| *line > other.span().start()).count()
    }
}

impl Default for Ledger {
    fn default() -> Self {
        Self(tempfile::tempdir().expect("a directory"))
    }
}

impl Ledger {
    /// Work that goes on until it is told to stop, or is given an order.
    pub fn work(&self, name: &str) -> Work {
        let ledger = self.0.path().join("ledger");
        Work { ledger, name: name.into(), steps: None, stubborn: false, report: false }
    }

    /// All work on a key, in the order in which it began.
    pub fn spells(&self, key: &str) -> Vec<Spell> {
        let text = fs::read_to_string(self.work("").ledger).unwrap_or_default();
        let mut spells: Vec<Spell> = Vec::new();
        let whole_lines = text.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n'));
        for (number, line) in whole_lines.enumerate() {
            let [name, of, token, mark] = line.split(' ').collect::<Vec<_>>()[..] else {
                panic!("not a line of a ledger: {line}")
            };
            let token = token.parse().expect("a token");
            match (mark, spells.iter_mut().find(|spell| spell.token == token)) {
                _ if of != key => {}
                ("begin", None) => spells.push(Spell {
                    name: name.into(),
                    key: key.into(),
                    token,
                    was_told: false,
                    has_ended: false,
                    effects: vec![number],
                }),
                ("step", Some(spell)) => spell.effects.push(number),
                ("told", Some(spell)) => spell.was_told = true,
                ("end", Some(spell)) => spell.has_ended = true,
                _ => panic!("out of order in the ledger: {line}"),
            }
        }
        spells
    }

    /// Waits until work on the key begins for the time with this index.
    pub async fn begun(&self, key: &str, index: usize) -> Spell {
        let what = format!("work {index} on {key} to begin");
        eventually_some(&what, async || self.spells(key).into_iter().nth(index)).await
    }

    /// The spell with all that has been written since.
    pub fn latest(&self, spell: &Spell) -> Spell {
        let mut spells = self.spells(&spell.key).into_iter();
        spells.find(|one| one.token == spell.token).expect("a spell of this ledger")
    }

    pub async fn told(&self, spell: &Spell) {
        eventually("the work to be told to stop", async || self.latest(spell).was_told).await;
    }

    pub async fn ended(&self, spell: &Spell) {
        eventually("the work to end", async || self.latest(spell).has_ended).await;
    }

    /// Waits until the work has gone on for at least this much longer.
    pub async fn goes_on_for(&self, spell: &Spell, time: Duration) {
        let steps = || self.latest(spell).effects.len();
        let target = steps() + time.div_duration_f64(STEP) as usize;
        eventually("the work to go on", async || steps() >= target).await;
    }

    /// Has the work succeed.
    pub fn finish(&self, spell: &Spell) {
        self.order(spell, "done");
    }

    pub fn fail(&self, spell: &Spell) {
        self.order(spell, "fail");
    }

    fn order(&self, spell: &Spell, order: &str) {
        fs::write(self.work("").order_file(spell.token, order), "").expect("a new file");
    }

    pub fn most_at_once(&self, key: &str) -> usize {
        let spells = self.spells(key);
        let at_work = |line| spells.iter().filter(|spell| spell.span().contains(line)).count();
        spells.iter().map(|spell| at_work(&spell.effects[0])).max().unwrap_or_default()
    }

    /// Asserts that the key's work was done one at a time, and in the order of its tokens.
    #[track_caller]
    pub fn assert_in_turn(&self, key: &str) {
        let spells = self.spells(key);
        let shown: Vec<_> = spells.iter().map(|one| (&one.name, one.token, one.span())).collect();
        assert_eq!(self.most_at_once(key), 1, "two were at work on {key}: {shown:?}");
        assert!(spells.is_sorted_by_key(|spell| spell.token), "tokens fell on {key}: {shown:?}");
    }
}
