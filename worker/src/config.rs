use std::{
    fmt::Display,
    fs::File,
    io::Read,
    path::{Path, PathBuf},
    time::Duration,
};

use tailrace_model::{Problem, Settings, graph::GraphSettings};
use tokio::sync::watch;
use tracing::warn;

const MAX_BYTES: u64 = 1 << 20;
const REREAD_INTERVAL: Duration = Duration::from_millis(200);

pub fn load(path: Option<&Path>) -> Result<Settings, Problem> {
    let Some(path) = path else { return Ok(Settings::default()) };
    let mut bytes = Vec::new();
    File::open(path).and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes)).map_err(|error| {
        Problem::new(
            format!("cannot read {}: {error}", path.display()),
            "Give --config a readable YAML file.",
        )
    })?;
    parse(&bytes)
        .map_err(|problem| Problem::new(format!("{}: {}", path.display(), problem.cause), problem.fix))
}

/// Follows the file's `graphs`. A change counts once it is read twice, so that a file that is half written drops none.
pub fn follow_graphs(
    path: Option<PathBuf>,
    first: Vec<GraphSettings>,
) -> watch::Receiver<Vec<GraphSettings>> {
    let (sender, receiver) = watch::channel(first.clone());
    // A pipe can be read only once.
    let Some(path) = path.filter(|path| path.is_file()) else { return receiver };
    std::thread::spawn(move || {
        let (mut last, mut in_force) = (Ok(first.clone()), Ok(first));
        while !sender.is_closed() {
            std::thread::sleep(REREAD_INTERVAL);
            let read = load(Some(&path)).map(|settings| settings.graphs);
            if std::mem::replace(&mut last, read.clone()) == read && in_force != read {
                match &read {
                    Ok(graphs) => _ = sender.send_replace(graphs.clone()),
                    Err(problem) => warn!("the graphs stay as they are: {}", problem.cause),
                }
                in_force = read;
            }
        }
    });
    receiver
}

fn parse(bytes: &[u8]) -> Result<Settings, Problem> {
    if bytes.len() as u64 > MAX_BYTES {
        return Err(Problem::new("the file is larger than 1 MiB", "Give --config a YAML file of settings."));
    }
    let text =
        decode(bytes).ok_or_else(|| Problem::new("the file is not UTF-8 or UTF-16", "Save it as UTF-8."))?;
    let invalid = |cause: &dyn Display| {
        Problem::new(cause.to_string(), "Correct that line. docs/commands.md lists the fields.")
    };
    let settings: Option<Settings> =
        serde_yaml_ng::from_str(&text).map_err(|error| match error.location() {
            // The library names no line for the file's first character.
            Some(at) if !error.to_string().contains(" at line ") => {
                invalid(&format!("{error} at line {}", at.line()))
            }
            _ => invalid(&error),
        })?;
    let settings = settings.unwrap_or_default();
    settings.validate()?;
    Ok(settings)
}

/// Windows PowerShell writes UTF-16, with a byte-order mark.
fn decode(bytes: &[u8]) -> Option<String> {
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| match rest.as_chunks() {
        (pairs, []) => char::decode_utf16(pairs.iter().copied().map(unit)).map(Result::ok).collect(),
        _ => None,
    };
    match bytes {
        [0xFF, 0xFE, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xEF, 0xBB, 0xBF, rest @ ..] | rest => str::from_utf8(rest).ok().map(str::to_owned),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_loads_however_it_was_saved() {
        let text = "\u{feff}copyWorkers: 2\r\ntables:\r\n  exclude: [\"public.größe\"]\r\n";
        let utf16 = |unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<_>>();
        for bytes in [text.as_bytes().to_vec(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
            let settings = parse(&bytes).unwrap();
            assert_eq!(
                (settings.copy_workers, settings.tables.exclude),
                (2, vec!["public.größe".to_owned()])
            );
        }
        for empty in ["", "\u{feff}", "# nothing\n", "---\n", "{}", "tables:\n"] {
            assert_eq!(parse(empty.as_bytes()), Ok(Settings::default()), "{empty:?}");
        }
    }

    #[test]
    fn a_mistake_is_named_with_its_line() {
        let mistakes: [(&[u8], &str, &str); 6] = [
            (b"copyWorker: 2", "`copyWorker`", "line 1"),
            (b"copyWorkers: 2\ntables:\n  exclud: []", "`exclud`", "line 3"),
            (b"\nmaxStaleness: soon", "\"soon\"", "line 2"),
            (b"tables:\n\tinclude: []", "cannot start any token", "line 2"),
            (b"copyWorkers: 0", "copyWorkers", "out of range"),
            (b"tables: {exclude: [gr\xf6\xdfe]}", "not UTF-8", "UTF-16"),
        ];
        for (text, what, place) in mistakes {
            let cause = parse(text).unwrap_err().cause;
            assert!(cause.contains(what) && cause.contains(place), "{cause}");
        }
    }
}
