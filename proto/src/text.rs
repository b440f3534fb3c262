//! Users' text: how durations are read, and how it is shown with nothing that could act on a
//! terminal or a log.

use std::time::Duration;

/// Spells out the controls, as `\n` or `\u{1b}`.
pub fn escape(text: &str) -> String {
    replace_controls(text, |control| control.escape_default().to_string())
}

/// As [`escape`], between double quotes. Use it in place of `{:?}`, which also spells out the vowel
/// signs of many scripts.
pub fn quoted(text: &str) -> String {
    format!("\"{}\"", escape(text))
}

/// Spells out the controls that JSON lets through. The value is unchanged, provided that the JSON
/// is on one line and not indented.
pub fn escape_json(json: &str) -> String {
    replace_controls(json, |control| format!("\\u{:04x}", u32::from(control)))
}

fn replace_controls(text: &str, spell: impl Fn(char) -> String) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        if is_control(character) {
            shown += &spell(character);
        } else {
            shown.push(character);
        }
    }
    shown
}

/// Also line separators, and the marks that reorder or hide the text around them. Joiners and the
/// zero-width space are not among them: Persian, Hindi, Thai and emoji are written with those.
fn is_control(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{feff}')
        || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{206f}')
        || matches!(character, '\u{fff9}'..='\u{fffb}')
}

/// Reads `500ms`, `30s`, `2h` or `1h 30m`. A bare number is seconds, as for flock(1).
pub fn duration(text: &str) -> Result<Duration, String> {
    let text = text.trim();
    let duration = match text.parse::<f64>() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => sum_of_terms(text),
    };
    duration.ok_or_else(|| "expected a duration such as 500ms, 30s or 2h".into())
}

/// humantime panics on some sums that overflow, so it is given one number and unit at a time.
pub fn sum_of_terms(text: &str) -> Option<Duration> {
    let characters: Vec<_> = text.chars().collect();
    let terms = characters.chunk_by(|one, next| !one.is_alphabetic() || next.is_alphabetic());
    let terms = terms.map(|term| humantime::parse_duration(&String::from_iter(term)).ok());
    terms.reduce(|sum, term| sum?.checked_add(term?))?
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn controls_are_spelt_out() {
        assert_eq!(escape("a\x1b[2J\r\n\u{9b}\u{202e}"), r"a\u{1b}[2J\r\n\u{9b}\u{202e}");
        assert_eq!(escape_json("\"\u{9b}\u{2066}\""), r#""\u009b\u2066""#);
    }

    #[test]
    fn ordinary_text_in_any_script_is_kept() {
        for text in
            [r#"Zoë's "日本" C:\x"#, "नमस्ते", "ที่นี่", "می\u{200c}خواهم", "e\u{301}", "👩\u{200d}💻"]
        {
            assert_eq!(quoted(text), format!("\"{text}\""));
        }
    }
}
