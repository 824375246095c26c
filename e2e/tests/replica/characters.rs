//! A node whose libraries know other letters than the primary's.

use std::{fs, os::unix::fs::symlink, path::Path, process::Command};

use anyhow::{Result, ensure};
use tailrace_e2e::{Tailrace, sqlstate};
use tailrace_testkit::{Need, Postgres, major_version, scratch};

use crate::fixtures::mentions;

/// What an older library lacks: the Armenian `ՠ`, which is low enough for a pattern to list, and Georgian capitals.
const NEWER: [(&str, &str); 4] = [
    ("<U0560>..<U0588>", "<U0561>..<U0588>"),
    ("<U1C90>..<U1CBA>", "<U1C91>..<U1CBA>"),
    ("(<U10D0>,<U1C90>);", ""),
    ("(<U1C90>,<U10D0>);", ""),
];

const WORDS: &str = "
    CREATE TABLE words (word text PRIMARY KEY);
    INSERT INTO words VALUES ('Ängel'), ('aՠb'), ('ა'), ('Ა'), ('xᲐy z'), ('𠮷野家 한글 😀')";

/// Each has another answer with the newer letters.
const AFFECTED: &[&str] = &[
    "SELECT upper(word) FROM words",
    "SELECT lower(word) FROM words",
    "SELECT initcap(word) FROM words",
    "SELECT word FROM words WHERE word ILIKE 'ა'",
    "SELECT word FROM words WHERE word ~* 'ა'",
    r"SELECT word FROM words WHERE word ~ '^a\w+$'",
    "SELECT word FROM words WHERE word ~ '^[[:upper:]]$'",
    "SELECT to_tsvector('simple', word) FROM words",
];

/// Also has the characters that the primary is not asked about.
const EVERY_CHARACTER: &str = "
    SELECT class, md5(regexp_replace(letters, '[[:' || class || ':]]+', '', 'g')), md5(upper(letters) || lower(letters))
    FROM (SELECT string_agg(chr(code), '') FROM generate_series(1, 1114111) code
          WHERE code NOT BETWEEN 55296 AND 57343) every (letters),
         unnest('{alnum,alpha,digit,upper,lower,graph,print,punct,space}'::text[]) class";

/// Compiles `xx_XX.UTF-8` into a new folder, as `C.UTF-8` with these changes to its characters.
fn compile_locale(folder: &Path, changes: &[(&str, &str)]) -> Result<()> {
    let source = |name| fs::read_to_string(Path::new("/usr/share/i18n/locales").join(name));
    let characters = changes.iter().fold(source("i18n_ctype")?, |text, (old, new)| text.replace(old, new));
    fs::create_dir(folder)?;
    fs::write(folder.join("own_ctype"), characters)?;
    fs::write(folder.join("own"), source("C")?.replace("i18n_ctype", "own_ctype"))?;
    let mut localedef = Command::new("localedef");
    let said =
        localedef.current_dir(folder).args(["-f", "UTF-8", "-i", "./own", "./xx_XX.UTF-8"]).output()?;
    ensure!(said.status.success(), "{}", String::from_utf8_lossy(&said.stderr));
    Ok(symlink("/usr/lib/locale/C.utf8", folder.join("C.UTF-8"))?)
}

#[test]
fn letters_are_what_the_primarys_c_library_says() -> Result<()> {
    let folder = scratch()?;
    let [older, newer] = ["older", "newer"].map(|name| folder.path().join(name));
    compile_locale(&older, &NEWER)?;
    compile_locale(&newer, &[])?;
    let flags = ["--encoding=UTF8", "--locale=C.UTF-8", "--lc-ctype=xx_XX.UTF-8"];
    let primary = Postgres::start_in(&flags, Some(&older))?;
    primary.sql(WORDS)?;
    primary
        .sql("CREATE COLLATION same (locale = 'xx_XX.UTF-8'); CREATE COLLATION other (locale = 'C.UTF-8')")?;
    let replica = Tailrace::run(&primary)?.with_env("LOCPATH", newer.to_string_lossy());
    let replica = replica.expecting(&["the primary", "administrator command"]).synced()?;

    let parallel = if major_version() < 16 { "force_parallel_mode" } else { "debug_parallel_query" };
    for query in AFFECTED {
        replica.same(query)?;
        replica.same(&format!("SET {parallel} = on; {query}"))?;
    }
    replica.same(EVERY_CHARACTER)?;
    assert_eq!(replica.sql("SELECT upper('ა'), upper('ა' COLLATE same), upper('ა' COLLATE other)")?, "ა|ა|Ა");

    let before = AFFECTED.iter().map(|query| primary.sql(query)).collect::<Result<Vec<_>>>()?;
    let session = replica.session()?;
    session.sql(AFFECTED[5])?;
    primary.control(&["stop"])?;
    fs::remove_dir_all(&older)?;
    symlink(&newer, &older)?;
    primary.control(&["start"])?;
    replica.until("the node has the new letters", || Ok(replica.sql("SELECT upper('ა')")? == "Ა"))?;
    replica.until("the session with old patterns ends", || Ok(session.sql("SELECT 1").is_err()))?;
    for (query, before) in AFFECTED.iter().zip(before) {
        assert_ne!(primary.sql(query)?, before, "{query}");
        replica.same(query)?;
    }
    replica.finish()
}

#[test]
fn icu_refuses_only_the_letters_whose_case_differs() -> Result<()> {
    if Need::Version(15).is_unmet() || Need::Icu.is_unmet() {
        return Ok(());
    }
    let flags = ["--encoding=UTF8", "--locale=C.UTF-8", "--locale-provider=icu", "--icu-locale=en"];
    let primary = Postgres::start_in(&flags, None)?;
    primary.sql(WORDS)?;
    primary.sql(
        "CREATE FUNCTION lenient(word text) RETURNS text IMMUTABLE LANGUAGE plpgsql
         AS 'BEGIN RETURN upper(word); EXCEPTION WHEN OTHERS THEN RETURN NULL; END'",
    )?;
    let replica =
        Tailrace::attach(&primary)?.expecting(&["replaced by another", "refuses queries that order text"]);
    AFFECTED.iter().chain([&EVERY_CHARACTER]).try_for_each(|query| replica.same(query))?;

    // Ingest's open session stays English, while the node turns Turkish, where `i` has another capital.
    let column = if major_version() < 17 { "daticulocale" } else { "datlocale" };
    primary.sql(&format!("UPDATE pg_database SET {column} = 'tr' WHERE datname = 'app'"))?;
    let is_refused = || Ok(replica.sql("SELECT upper('i')").is_err_and(|it| sqlstate(&it) == Some("0A000")));
    replica.until("the node refuses the letter", is_refused)?;
    let session = replica.session()?;
    for call in ["upper('pin')", "initcap('pin')", "'pin' ILIKE 'P%'", "'x' ~* 'i'", "lenient('pin')"] {
        mentions(
            &session.refusal(&format!("SELECT {call}"))?,
            &["0A000", "U+0069", "Run it on the primary"],
        )?;
    }
    assert_eq!(session.sql(r"SELECT upper('straße'), 'pin' ~ '^\w+$'")?, "STRASSE|t");
    replica.finish()
}
