//! Reads the settings file.

mod limits;

use std::{
    fmt::Display,
    fs::File,
    io::Read,
    path::{Path, PathBuf},
    time::Duration,
};

use tailrace_model::{Problem, Settings, decode_text, graph::GraphSettings};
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

/// Watches the file's `graphs`. A change counts once it is read twice, so that a half-written file drops no graph.
pub fn follow_graphs(
    path: Option<PathBuf>,
    first: Vec<GraphSettings>,
) -> watch::Receiver<Vec<GraphSettings>> {
    let (sender, receiver) = watch::channel(first.clone());
    // A pipe can be read only once.
    let Some(path) = path.filter(|path| path.is_file()) else { return receiver };
    std::thread::spawn(move || {
        let (mut last, mut current) = (Ok(first.clone()), Ok(first));
        while !sender.is_closed() {
            std::thread::sleep(REREAD_INTERVAL);
            let read = load(Some(&path)).map(|settings| settings.graphs);
            if std::mem::replace(&mut last, read.clone()) == read && current != read {
                match &read {
                    Ok(graphs) => _ = sender.send_replace(graphs.clone()),
                    Err(problem) => warn!("the graphs stay as they are: {}", problem.cause),
                }
                current = read;
            }
        }
    });
    receiver
}

fn parse(bytes: &[u8]) -> Result<Settings, Problem> {
    if bytes.len() as u64 > MAX_BYTES {
        return Err(Problem::new("the file is larger than 1 MiB", "Give --config a YAML file of settings."));
    }
    let text = decode_text(bytes)
        .ok_or_else(|| Problem::new("the file is not UTF-8 or UTF-16", "Save it as UTF-8."))?;
    limits::check(&text)?;
    let invalid = |cause: &dyn Display| {
        let cause = cause.to_string();
        let advice =
            nearest_name(&cause).map_or("Correct that line.".into(), |it| format!("Did you mean `{it}`?"));
        Problem::new(cause, format!("{advice} docs/commands.md lists the fields."))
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

/// Finds the valid key or value nearest to the unknown one in serde's "unknown field `a`, expected `b` or `c`".
fn nearest_name(message: &str) -> Option<&str> {
    let after = message.split_once("unknown field `").or_else(|| message.split_once("unknown variant `"))?.1;
    let (unknown, expected) = after.rsplit_once("`, expected ")?;
    let start = String::from_iter(unknown.chars().take(64)).to_lowercase();
    let distance = |valid: &&str| strsim::damerau_levenshtein(&start, &valid.to_lowercase());
    expected.split('`').skip(1).step_by(2).min_by_key(distance)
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
    fn an_unknown_key_comes_with_the_nearest_valid_one() {
        let mistakes = [
            ("copy_workers: 2", "copyWorkers"),
            ("maxlag: 5s", "maxLag"),
            ("tables: {exlcude: []}", "exclude"),
            ("postgresql: {params: {}}", "parameters"),
            ("graphs:\n- name: a\n  node: []", "nodes"),
            ("proxy: {maxClient: 1}", "maxClients"),
        ];
        for (text, meant) in mistakes {
            let Problem { cause, fix } = parse(text.as_bytes()).unwrap_err();
            assert!(
                cause.contains(" at line ") && fix.starts_with(&format!("Did you mean `{meant}`?")),
                "{fix}"
            );
        }
    }

    #[test]
    fn nesting_and_aliases_have_limits() {
        let graphs = |columns: &str, nodes, graphs| {
            let (nodes, graphs) = (",*n".repeat(nodes), "- *g\n".repeat(graphs));
            format!(
                "graphs:\n- &g {{name: a, nodes: [&n {{table: t, filterColumns: [{columns}]}}{nodes}]}}\n{graphs}"
            )
        };
        assert_eq!(parse(graphs("x", 200, 0).as_bytes()).unwrap().graphs[0].nodes.len(), 201);
        for text in [
            format!("graphs: {}", "[".repeat(200_000)),
            format!("graphs: {}", "{a: ".repeat(200_000)),
            format!("# \u{2028}graphs: {}", "[".repeat(200_000)),
            graphs(&"x,".repeat(20_000), 20_000, 20_000),
            graphs(&"x".repeat(500_000), 20_000, 0),
        ] {
            let cause = parse(text.as_bytes()).unwrap_err().cause;
            assert!(cause.contains("32 levels, 100000 values and 4 MiB"), "{cause}");
        }
    }

    #[test]
    fn a_mistake_is_named_with_its_line() {
        let mistakes: [(&[u8], &str, &str); 6] = [
            (b"copyWorker: 2", "`copyWorker`", "line 1"),
            (b"copyWorkers: 2\ntables:\n  exclud: []", "`exclud`", "line 3"),
            (b"\nmaxStaleness: soon", "\"soon\"", "line 2"),
            (b"tables:\n\tinclude: []", "tabs", "line 2"),
            (b"copyWorkers: 0", "copyWorkers", "out of range"),
            (b"tables: {exclude: [gr\xf6\xdfe]}", "not UTF-8", "UTF-16"),
        ];
        for (text, what, place) in mistakes {
            let cause = parse(text).unwrap_err().cause;
            assert!(cause.contains(what) && cause.contains(place), "{cause}");
        }
    }
}
