//! libpq's connection service files. Errors quote no line of one, which may hold a password.

use std::{fs, io::ErrorKind, path::PathBuf};

use super::syntax::Parameters;

/// Where Debian's libpq looks without `PGSYSCONFDIR`.
const SYSTEM_FOLDER: &str = "/etc/postgresql-common";

/// The parameters of a service, from the user's file or else the system's.
pub(super) fn look_up(
    name: &str,
    environment: &dyn Fn(&str) -> Option<String>,
) -> Result<Parameters, String> {
    let own = environment("PGSERVICEFILE")
        .map(PathBuf::from)
        .or_else(|| Some(PathBuf::from(environment("HOME")?).join(".pg_service.conf")));
    let system = PathBuf::from(environment("PGSYSCONFDIR").as_deref().unwrap_or(SYSTEM_FOLDER));
    let paths: Vec<_> = own.into_iter().chain([system.join("pg_service.conf")]).collect();
    for path in &paths {
        let file = match fs::read_to_string(path) {
            Ok(file) => file,
            Err(error) if error.kind() == ErrorKind::NotFound => continue,
            Err(error) => {
                return Err(format!("names a service, and {} cannot be read: {error}", path.display()));
            }
        };
        let malformed =
            |line| format!("names a service whose line {line} in {} is not key=value", path.display());
        if let Some(parameters) = find(&file, name).map_err(malformed)? {
            return Ok(parameters);
        }
    }
    let paths: Vec<_> = paths.iter().map(|path| path.display().to_string()).collect();
    Err(format!("names a service that is not in {}", paths.join(" or ")))
}

/// The error is the number of a malformed line.
fn find(file: &str, name: &str) -> Result<Option<Parameters>, usize> {
    let heading = format!("[{name}]");
    let mut lines = file.trim_start_matches('\u{feff}').lines().map(str::trim_ascii).zip(1usize..);
    if !lines.any(|(line, _)| line.starts_with(&heading)) {
        return Ok(None);
    }
    let mut parameters = Parameters::new();
    for (line, number) in lines.take_while(|(line, _)| !line.starts_with('[')) {
        if !line.is_empty() && !line.starts_with('#') {
            let (key, value) = line.split_once('=').ok_or(number)?;
            parameters.entry(key.to_owned()).or_insert_with(|| value.to_owned());
        }
    }
    Ok(Some(parameters))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_service_is_its_section_and_the_first_value_wins() {
        let file = "\u{feff}[shop]\r\n# note\r\nhost=a\r\n\r\n password=x=y z\r\nhost=b\r\n[shops]\r\nport=1\r\nbad\r\n";
        let expected = [("host", "a"), ("password", "x=y z")].map(|(key, value)| (key.into(), value.into()));
        assert_eq!(find(file, "shop"), Ok(Some(expected.into())));
        assert_eq!(find(file, "shops"), Err(9));
        assert_eq!(find(file, "sho"), Ok(None));
    }
}
