//! libpq's two notations for a connection string. Errors quote none of it: in a mistyped string, any part
//! may be a piece of the password.

use std::collections::BTreeMap;

use percent_encoding::percent_decode_str;

pub(super) type Parameters = BTreeMap<String, String>;

pub(super) fn parse(text: &str) -> Result<Parameters, &'static str> {
    let text = text.trim_start_matches('\u{feff}').trim_ascii();
    if text.is_empty() {
        return Err("is empty");
    }
    let uri = text.strip_prefix("postgres://").or_else(|| text.strip_prefix("postgresql://"));
    let parameters = uri.map_or_else(|| parse_pairs(text), parse_uri)?;
    if parameters.values().any(|value| value.contains('\0')) {
        return Err("contains a zero byte");
    }
    Ok(parameters)
}

fn parse_pairs(mut rest: &str) -> Result<Parameters, &'static str> {
    let mut parameters = Parameters::new();
    while !rest.is_empty() {
        let (key, after) = rest.split_once('=').ok_or("is neither a postgres:// URI nor key=value pairs")?;
        let after = after.trim_ascii_start();
        let quoted = after.strip_prefix('\'');
        let mut characters = quoted.unwrap_or(after).chars();
        let mut value = String::new();
        loop {
            match characters.next() {
                None if quoted.is_some() => return Err("has a quote that is never closed"),
                None => break,
                Some('\'') if quoted.is_some() => break,
                Some(c) if quoted.is_none() && c.is_ascii_whitespace() => break,
                Some('\\') => value.extend(characters.next()),
                Some(c) => value.push(c),
            }
        }
        parameters.insert(key.trim_ascii().to_owned(), value);
        rest = characters.as_str().trim_ascii_start();
    }
    Ok(parameters)
}

fn parse_uri(uri: &str) -> Result<Parameters, &'static str> {
    let (credentials, rest) = match uri.split_once('@') {
        Some((credentials, rest)) if !credentials.contains('/') => (credentials, rest),
        _ => ("", uri),
    };
    let (user, password) = credentials.split_once(':').unwrap_or((credentials, ""));
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (addresses, database) = rest.split_once('/').unwrap_or((rest, ""));
    // Read on, and the end of a password would be shown as a host or a database.
    let may_have_password = credentials.contains(':') || (credentials.is_empty() && addresses.contains(':'));
    if addresses.contains('@') || (may_have_password && database.contains('@')) {
        return Err("has an @ or a / that is not percent-encoded");
    }
    let addresses = addresses.split(',').map(split_address).collect::<Result<Vec<_>, _>>()?;
    let (hosts, ports): (Vec<_>, Vec<_>) = addresses.into_iter().unzip();
    let (hosts, ports) = (hosts.join(","), ports.join(","));

    let mut parameters = Parameters::new();
    let parts =
        [("user", user), ("password", password), ("host", &hosts), ("port", &ports), ("dbname", database)];
    for (key, value) in parts.into_iter().filter(|(_, value)| !value.is_empty()) {
        parameters.insert(key.to_owned(), decode(value)?);
    }
    for pair in query.split_terminator('&') {
        match pair.split_once('=').ok_or("has a URI parameter without =")? {
            ("ssl", "true") => parameters.insert("sslmode".to_owned(), "require".to_owned()),
            (key, value) => parameters.insert(decode(key)?, decode(value)?),
        };
    }
    Ok(parameters)
}

fn split_address(address: &str) -> Result<(&str, &str), &'static str> {
    let Some(bracketed) = address.strip_prefix('[') else {
        return Ok(address.split_once(':').unwrap_or((address, "")));
    };
    let with_port = bracketed.split_once("]:");
    with_port.or_else(|| Some((bracketed.strip_suffix(']')?, ""))).ok_or("has a malformed IPv6 address")
}

fn decode(text: &str) -> Result<String, &'static str> {
    let is_escape =
        |after: &str| after.get(..2).is_some_and(|hex| hex.bytes().all(|b| b.is_ascii_hexdigit()));
    if !text.split('%').skip(1).all(is_escape) {
        return Err("has a % that two hexadecimal digits do not follow");
    }
    percent_decode_str(text).decode_utf8().map(Into::into).map_err(|_| "is not UTF-8 once percent-decoded")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parsed(text: &str) -> String {
        parse(text)
            .unwrap()
            .iter()
            .map(|(key, value)| format!("{key}=<{value}>"))
            .collect::<Vec<_>>()
            .join(" ")
    }

    #[test]
    fn reads_uris() {
        assert_eq!(parsed("postgresql://"), "");
        assert_eq!(
            parsed("postgres://al%20ice:p%40ss:w?#+@db:6432/sh%C3%B6p?sslmode=require\r\n"),
            "dbname=<shöp> host=<db> password=<p@ss:w?#+> port=<6432> sslmode=<require> user=<al ice>"
        );
        assert_eq!(parsed("postgres://a:1,[::1],[::2]:3"), "host=<a,::1,::2> port=<1,,3>");
        assert_eq!(parsed("postgres://%2Frun%2Fpg/app"), "dbname=<app> host=</run/pg>");
        assert_eq!(parsed("postgres://a/b?host=/run/pg&user=x@y"), "dbname=<b> host=</run/pg> user=<x@y>");
        assert_eq!(parsed("postgres://?ssl=true"), "sslmode=<require>");
    }

    #[test]
    fn reads_pairs() {
        assert_eq!(
            parsed("host = db\tpassword='it\\'s a \\\\' user=a\\ b options='' port=1 port=2\n"),
            "host=<db> options=<> password=<it's a \\> port=<2> user=<a b>"
        );
    }

    #[test]
    fn refuses_what_is_malformed() {
        let malformed = [
            " \n",
            "db.example",
            "password='open",
            "postgres://u:100%@h",
            "postgres://u:%ff@h",
            "postgres://u:%00@h",
            "postgres://u:p@ss@h/d",
            "postgres://u:12/34@h/d",
            "postgres://[::1/d",
            "postgres://h/d?sslmode",
        ];
        for text in malformed {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
