//! What a JWT must say to stand for a caller.

use leasehold_proto::text::quoted;
use serde_json::Value;

use super::Claims;

pub(in crate::auth) struct Pattern {
    subject: String,
    claims: Claims,
}

impl Pattern {
    pub fn new(subject: Option<String>, claims: Option<Claims>) -> Result<Self, String> {
        if subject.is_none() && claims.is_none() {
            return Err("it needs a subject or claims; subject = \"*\" admits everyone".into());
        }
        claims.as_ref().map(check).transpose()?;
        Ok(Self { subject: subject.unwrap_or("*".into()), claims: claims.unwrap_or_default() })
    }

    pub(super) fn matches(&self, subject: &str, claims: &Claims) -> bool {
        fits(&self.subject, subject) && has_all(&self.claims, claims)
    }
}

fn check(claims: &Claims) -> Result<(), String> {
    if claims.is_empty() {
        return Err("an empty table of claims would admit everyone".into());
    }
    claims.iter().try_for_each(|(name, wanted)| match wanted {
        Value::Object(inner) => check(inner),
        // A list could mean any of its values, or all.
        Value::Array(_) => {
            Err(format!("the claim {} takes one value: write a caller for each", quoted(name)))
        }
        _ => Ok(()),
    })
}

fn has_all(wanted: &Claims, claims: &Claims) -> bool {
    wanted.iter().all(|(name, wanted)| claims.get(name).is_some_and(|claim| has(wanted, claim)))
}

fn has(wanted: &Value, claim: &Value) -> bool {
    match (wanted, claim) {
        (_, Value::Array(items)) => items.iter().any(|item| has(wanted, item)),
        (Value::Object(wanted), Value::Object(claims)) => has_all(wanted, claims),
        (Value::String(pattern), Value::String(text)) => fits(pattern, text),
        _ => wanted == claim,
    }
}

/// A `*` stands for any text, and every other character for itself.
fn fits(pattern: &str, text: &str) -> bool {
    let Some((start, rest)) = pattern.split_once('*') else { return pattern == text };
    let (middle, end) = rest.rsplit_once('*').unwrap_or(("", rest));
    let between = text.strip_prefix(start).and_then(|text| text.strip_suffix(end));
    let after = |text: &'_ str| {
        middle.split('*').try_fold(text, |text, part| Some(text.split_once(part)?.1)).is_some()
    };
    between.is_some_and(after)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_pattern_covers_the_whole_text() {
        for (pattern, text) in [("a:*", "a:b:c"), ("*", ""), ("a*b*c", "abc"), ("*@x.y", "é@x.y")]
        {
            assert!(fits(pattern, text), "{pattern} {text}");
        }
        for (pattern, text) in [
            ("a:*", "ab:c"),
            ("a", "ab"),
            ("a*a", "a"),
            ("a*b*c*d", "acbd"),
            ("*@x.y", "e@x.y.z"),
            ("a.c", "abc"),
            ("a", "A"),
        ] {
            assert!(!fits(pattern, text), "{pattern} {text}");
        }
    }

    #[test]
    fn every_wanted_claim_must_be_there_with_its_type() {
        let claims = json!({"groups": ["a", "b"], "realm": {"roles": ["x"]}, "verified": true});
        assert!(has(&json!({"groups": "b", "realm": {"roles": "x"}, "verified": true}), &claims));
        for wanted in [
            json!({"groups": "b", "verified": false}),
            json!({"verified": "true"}),
            json!({"realm": "*"}),
            json!({"absent": "*"}),
        ] {
            assert!(!has(&wanted, &claims), "{wanted}");
        }
    }
}
