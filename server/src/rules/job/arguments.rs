//! Which arguments a run gets, and which runners may take it.

use leasehold_proto::text::quoted;

use crate::rules::{Arguments, Parameter, Policy, Refusal, Run};

impl Policy {
    /// The arguments that were supplied, and the defaults of the other parameters.
    pub(super) fn complete(&self, supplied: &Arguments) -> Result<Arguments, Refusal> {
        let refuse = |problem: String| {
            let declared = self.parameters_in_words().unwrap_or("no parameters".into());
            Refusal::Arguments(format!("{problem}: the job has {declared}"))
        };
        if let Some(name) = supplied.keys().find(|name| !self.declares(name)) {
            return Err(refuse(format!("has the unknown name {}", quoted(name))));
        }
        let argument = |Parameter { name, default }: &Parameter| {
            let value = supplied.get(name).or(default.as_ref());
            let value = value.ok_or_else(|| refuse(format!("lacks {}", quoted(name))))?;
            Ok((name.clone(), value.clone()))
        };
        self.parameters.iter().map(argument).collect()
    }

    /// The arguments with which this runner would do the run. None if it may not take the run: work
    /// that ignored "customer 42", or missed it, might rebuild every customer.
    pub(super) fn arguments_for(&self, run: &Run) -> Option<Arguments> {
        if run.triggered_by.is_none() && !run.has_started() {
            return self.complete(&Arguments::new()).ok();
        }
        let has_same_names = run.arguments.len() == self.parameters.len()
            && run.arguments.keys().all(|name| self.declares(name));
        has_same_names.then(|| run.arguments.clone())
    }

    /// Without the defaults, which a viewer may not see.
    pub(super) fn parameters_in_words(&self) -> Option<String> {
        let word = |one: &Parameter| match one.default {
            Some(_) => one.name.to_string(),
            None => format!("{} (required)", one.name),
        };
        let words: Vec<_> = self.parameters.iter().map(word).collect();
        (!words.is_empty()).then(|| format!("the parameters {}", words.join(", ")))
    }

    fn declares(&self, name: &str) -> bool {
        self.parameters.iter().any(|parameter| &*parameter.name == name)
    }
}
