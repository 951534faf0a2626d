//! Messages for misspelt names.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

/// Says that `given` is no known `what`, with the likely fix: the nearest of `known`, or a list.
#[doc(hidden)]
pub fn unknown_name<'a>(
    what: &str,
    given: &str,
    known: impl IntoIterator<Item = &'a str>,
) -> String {
    const LISTED: usize = 24;
    let known: Vec<&str> = known.into_iter().collect();
    let given: String = given.chars().take(80).collect();
    let fix = match nearest_name(&given, known.iter().copied()) {
        Some(name) => format!("did you mean `{}`?", name.escape_debug()),
        None if known.is_empty() => "there are none".into(),
        None => {
            let names: Vec<String> =
                known.iter().take(LISTED).map(|name| name.escape_debug().collect()).collect();
            format!(
                "use one of: {}{}",
                names.join(", "),
                if known.len() > LISTED { ", …" } else { "" }
            )
        }
    };
    format!("unknown {what} `{}`; {fix}", given.escape_debug())
}

/// The name that `given` is likeliest to be a misspelling of, if any is near.
#[doc(hidden)]
pub fn nearest_name<'a>(given: &str, known: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let distances = known.map(|name| (edit_distance(given, name), name));
    let near = distances.filter(|(distance, name)| *distance <= name.len().div_ceil(3));
    near.min_by_key(|(distance, _)| *distance).map(|(_, name)| name)
}

/// Levenshtein's distance, blind to letter case.
fn edit_distance(left: &str, right: &str) -> usize {
    let mut row: Vec<usize> = (0..=right.len()).collect();
    for (done, from) in left.bytes().enumerate() {
        let mut diagonal = core::mem::replace(&mut row[0], done + 1);
        for (at, to) in right.bytes().enumerate() {
            let replace = diagonal + usize::from(!from.eq_ignore_ascii_case(&to));
            diagonal = row[at + 1];
            row[at + 1] = replace.min(diagonal + 1).min(row[at] + 1);
        }
    }
    row[right.len()]
}
