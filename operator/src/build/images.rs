/// The images of worker pods.
#[derive(Clone, Debug, clap::Args)]
pub(crate) struct Images {
    /// The worker's image for a major version of PostgreSQL. Repeat for several. One without `MAJOR=` serves any.
    #[arg(long = "worker-image", value_name = "[MAJOR=]IMAGE", required = true, value_parser = parse)]
    pub by_version: Vec<(Option<u32>, String)>,
    /// When to pull it.
    #[arg(long = "worker-pull-policy", default_value = "IfNotPresent", value_parser = ["Always", "IfNotPresent", "Never"])]
    pub pull_policy: String,
    /// A Secret to pull it with, in each replica's namespace. Repeat for several.
    #[arg(long = "worker-pull-secret", value_name = "NAME")]
    pub pull_secrets: Vec<String>,
}

fn parse(text: &str) -> Result<(Option<u32>, String), &'static str> {
    match text.split_once('=') {
        Some((major, image)) => {
            Ok((Some(major.parse().map_err(|_| "expected a version such as 15")?), image.into()))
        }
        None => Ok((None, text.into())),
    }
}

impl Images {
    /// Returns the newest image. Ingest uses it, and so do nodes until the primary's version is known.
    pub fn newest(&self) -> &str {
        &self.by_version.iter().max().expect("the flag is required").1
    }

    pub fn for_version(&self, major: u32) -> Option<&str> {
        let find = |wanted| self.by_version.iter().find(|(version, _)| *version == wanted);
        find(Some(major)).or_else(|| find(None)).map(|(_, image)| image.as_str())
    }
}
