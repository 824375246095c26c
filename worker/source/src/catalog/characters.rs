//! Asks the primary for the classes and the case of characters, which nodes then use in place of their own.

use tailrace_model::mirror::{Characters, Database, ICU_CHARACTERS, LIBC_CHARACTERS, characters_query};
use tokio_postgres::{Error, types::Type};

use crate::Session;

const DEFAULT: &str = r#"pg_catalog."default""#;

/// Adds the character tables to the database's settings. They are cached, since a session keeps the libraries that it
/// has loaded.
pub(super) async fn add(session: &Session, database: &mut Database) -> Result<(), Error> {
    let answers = session.cache.characters.get_or_try_init(|| ask(session, database)).await?;
    for (name, answer) in answers {
        let setting = Characters::setting(database.locale_name(), answer);
        database.settings.insert((*name).to_owned(), setting);
    }
    Ok(())
}

async fn ask(session: &Session, database: &Database) -> Result<Vec<(&'static str, String)>, Error> {
    let mut answers = Vec::new();
    if database.encoding != "UTF8" {
        return Ok(answers);
    }
    let provider = database.locale.get("datlocprovider").map_or("c", String::as_str);
    if provider == "i" {
        answers.push((ICU_CHARACTERS, under(session, DEFAULT).await?));
    }
    match database.locale.get("datctype").map_or("C", String::as_str) {
        "C" | "POSIX" => {}
        _ if provider == "c" => answers.push((LIBC_CHARACTERS, under(session, DEFAULT).await?)),
        // Text search asks the C library under any provider.
        locale => answers.extend(in_libc(session, locale).await?.map(|answer| (LIBC_CHARACTERS, answer))),
    }
    Ok(answers)
}

/// `None` if the primary has no working collation for this locale.
async fn in_libc(session: &Session, locale: &str) -> Result<Option<String>, Error> {
    const ALIKE: &str = "
        SELECT min(oid)::regcollation::text FROM pg_collation
        WHERE collprovider = 'c' AND collencoding = pg_char_to_encoding('UTF8')
          AND lower(replace(collctype, '-', '')) = lower(replace($1, '-', '') COLLATE \"C\")";
    let found = session.query_typed_one(ALIKE, &[(&locale, Type::TEXT)]).await?;
    let Some(collation) = found.try_get(0)? else { return Ok(None) };
    match under(session, collation).await {
        // The locale is no longer installed.
        Err(error) if error.code().is_some_and(|code| code.code() == "22023") => Ok(None),
        answer => answer.map(Some),
    }
}

async fn under(session: &Session, collation: &str) -> Result<String, Error> {
    session.query_typed_one(&characters_query(collation), &[]).await?.try_get(0)
}
