//! The values of libpq's options. Each comes from the string, or else its service, or else its variable.

use std::collections::BTreeMap;

use super::{
    Environment, foreign,
    keywords::{NEEDLESS, USED, known},
    service,
    syntax::Reading,
};

#[derive(Default)]
pub(super) struct Options {
    /// Each value, with where it came from unless that is the string.
    values: BTreeMap<&'static str, (String, Option<&'static str>)>,
    pub notes: Vec<String>,
}

impl Options {
    pub fn new(reading: Reading, env: Environment) -> Result<Self, String> {
        let mut options = Self::default();
        options.take(reading)?;
        if let Some(name) = options.get("service").map(Into::into).or_else(|| env("PGSERVICE")) {
            for (name, value) in service::find(&name, env)? {
                options.fill(name, value, "its service");
            }
        }
        for (name, variable) in USED.iter().filter(|(_, variable)| !variable.is_empty()) {
            env(variable).into_iter().for_each(|value| options.fill(name, value, variable));
        }
        Ok(options)
    }

    fn take(&mut self, reading: Reading) -> Result<(), String> {
        let (mut passed_over, mut follows_password) = (Vec::new(), false);
        let mut implied_mode = None;
        for parameter in reading.parameters {
            let (name, value) = (&*parameter.name, &*parameter.value);
            match known(name) {
                Some(name) if NEEDLESS.contains(&name) => passed_over.push(name.to_owned()),
                Some(name) => self.set(name, value),
                None if name == "ssl" => implied_mode = foreign::ssl_mode(value, reading.is_jdbc)?,
                None => passed_over.push(foreign::pass_over(name, value, follows_password)?),
            }
            // A stray delimiter in a password makes the rest of it look like further parameters.
            follows_password = match known(name) {
                Some(name) => name.ends_with("password") || name.ends_with("secret"),
                None => follows_password,
            };
        }
        if let Some(implied) = implied_mode {
            match self.get("sslmode") {
                None => self.set("sslmode", implied),
                Some(mode) if foreign::may_be_plain(mode) && !foreign::may_be_plain(implied) => {
                    return Err("has ssl and sslmode, which disagree; keep only sslmode".into());
                }
                Some(_) => {}
            }
        }
        if !passed_over.is_empty() {
            let names = passed_over.join(", ");
            self.notes
                .push(format!("these parameters of the database URL have no effect: {names}"));
        }
        Ok(())
    }

    pub fn set(&mut self, name: &'static str, value: &str) {
        self.values.insert(name, (value.into(), None));
    }

    fn fill(&mut self, name: &'static str, value: String, origin: &'static str) {
        self.values.entry(name).or_insert((value, Some(origin)));
    }

    /// An empty value asks for the default.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.values.get(name).map(|(value, _)| &**value).filter(|value| !value.is_empty())
    }

    /// The variable or service that the value came from, if the string did not give it.
    pub fn origin(&self, name: &str) -> Option<&'static str> {
        self.values.get(name)?.1
    }

    pub fn one_of<T: Copy>(&self, name: &str, choices: &[(&str, T)]) -> Result<Option<T>, String> {
        let Some((value, _)) = self.values.get(name) else { return Ok(None) };
        match choices.iter().find(|(choice, _)| choice.eq_ignore_ascii_case(value)) {
            Some((_, choice)) => Ok(Some(*choice)),
            None => {
                let choices: Vec<_> = choices.iter().map(|(choice, _)| *choice).collect();
                Err(self.refuse(name, &format!("write one of {}", choices.join(", "))))
            }
        }
    }

    pub fn refuse(&self, name: &str, advice: &str) -> String {
        match self.origin(name) {
            None => format!("has a value for {name} that cannot be used: {advice}"),
            Some(origin) => {
                format!("takes a value for {name} from {origin} that cannot be used: {advice}")
            }
        }
    }
}
