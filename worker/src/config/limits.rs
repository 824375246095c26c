//! Refuses YAML that would take too much time or memory to read. `serde_yaml_ng` reads the settings, but has no
//! limits. `serde_saphyr` has limits, but does not accept an empty value as an empty list or map. So it only walks
//! the file first.

use serde::de::IgnoredAny;
use serde_saphyr::{DuplicateKeyPolicy, Error, MergeKeyPolicy, NonFiniteFloatPolicy, UserMessageFormatter};
use tailrace_model::Problem;

const MAX_DEPTH: usize = 32;
/// These two count what an alias stands for each time that it is used.
const MAX_VALUES: usize = 100_000;
const MAX_TEXT_BYTES: usize = 4 << 20;

pub(super) fn check(text: &str) -> Result<(), Problem> {
    // `serde_yaml_ng` also ends a line, and so a comment, at these characters.
    let text = text.replace(['\u{85}', '\u{2028}', '\u{2029}'], "\n");
    // Each use of such a tag would be a copy of its prefix.
    if text.split(['\n', '\r']).any(|line| line.trim_start_matches('\u{feff}').starts_with("%TAG")) {
        return Err(Problem::new("the file has a %TAG directive", "Remove it. Settings have no tags."));
    }
    let options = serde_saphyr::options! {
        budget: serde_saphyr::budget! {
            max_depth: MAX_DEPTH,
            max_nodes: MAX_VALUES,
            max_aliases: MAX_VALUES,
            max_anchors: MAX_VALUES,
            max_total_scalar_bytes: MAX_TEXT_BYTES,
            enforce_alias_anchor_ratio: false,
        },
        duplicate_keys: DuplicateKeyPolicy::PassThrough,
        merge_keys: MergeKeyPolicy::AsOrdinary,
        non_finite_float_policy: NonFiniteFloatPolicy::PassThrough,
        emit_comments: false,
        with_snippet: false,
    };
    serde_saphyr::from_str_with_options::<IgnoredAny>(&text, options)
        .map(drop)
        .map_err(|error| explain(&error))
}

fn explain(mut error: &Error) -> Problem {
    while let Error::AliasError { error: inner, .. } = error {
        error = inner;
    }
    let cause = error.render_with_formatter(&UserMessageFormatter);
    // The scanner looks ahead, and may meet its own limit on nesting first.
    if !matches!(error, Error::Budget { .. }) && !cause.contains("recursion limit") {
        return Problem::new(cause, "Correct that line. docs/commands.md lists the fields.");
    }
    let cause = format!(
        "the file is over a limit: with its aliases written out, it may have {MAX_DEPTH} levels, {MAX_VALUES} values \
         and {} MiB of text",
        MAX_TEXT_BYTES >> 20
    );
    Problem::new(cause, "Give --config a smaller YAML file of settings.")
}
