//! What a test needs of the PostgreSQL under test, beyond the oldest version that Tailrace supports.

use std::{
    io::{self, Write},
    process::Command,
    sync::LazyLock,
    thread,
};

use crate::{output, pg_bin};

#[derive(Clone, Copy, Debug)]
pub enum Need {
    /// This major version, or a later one.
    Version(u32),
    /// An earlier major version than this.
    Before(u32),
    Icu,
}

impl Need {
    pub fn is_met(self) -> bool {
        match self {
            Self::Version(oldest) => major_version() >= oldest,
            Self::Before(first_without) => major_version() < first_without,
            Self::Icu => {
                pg_config("--configure").contains("--with-icu") || pg_config("--libs").contains("icu")
            }
        }
    }

    /// If so, the test must return at once. It is then counted as not applicable, and not as passed.
    pub fn is_unmet(self) -> bool {
        let is_met = self.is_met();
        if !is_met {
            let line =
                format!("not applicable: {} needs {self:?}\n", thread::current().name().unwrap_or("a test"));
            // Unlike `eprintln!`, this gets past the test runner.
            let _ = io::stderr().write_all(line.as_bytes());
        }
        !is_met
    }
}

/// Of the PostgreSQL under test.
pub fn major_version() -> u32 {
    static MAJOR: LazyLock<u32> = LazyLock::new(|| {
        let line = pg_config("--version");
        let mut numbers = line.split(|character: char| !character.is_ascii_digit());
        numbers.find_map(|number| number.parse().ok()).expect("pg_config prints a version")
    });
    *MAJOR
}

fn pg_config(flag: &str) -> String {
    output(Command::new(pg_bin().join("pg_config")).arg(flag)).expect("PostgreSQL is installed")
}
