//! The life of a replica on a real cluster, through Helm, kubectl and psql alone.
//!
//! Each step makes the replica that it needs unless an earlier one has left it, so any of them can run alone.

mod deletion;
mod load;
mod operations;
mod primary;
mod proxy;
mod replica;
mod resync;
mod rotation;
mod start;
mod testbed;

use std::time::Instant;

use anyhow::Result;
use clap::builder::PossibleValuesParser;

use self::testbed::Testbed;

/// How many seconds any one wait may take.
const PATIENCE: u64 = 180;

/// Its name, what it shows, and how.
type Step = (&'static str, &'static str, fn(&Testbed) -> Result<()>);

const INSTALL: Step = ("install", "the chart installs, and a primary starts", start::install);
const UNINSTALL: Step = ("uninstall", "the chart uninstalls", Testbed::uninstall_chart);
const STEPS: [Step; 17] = [
    (
        "start",
        "a wrong password shows with its fix, and with the right one rows arrive",
        start::first_replica,
    ),
    ("metrics", "every pod serves metrics and probes", start::metrics),
    ("scale", "kubectl scale goes from 1 node to 3, 0 and 1", operations::scale),
    ("graph", "a graph is added with no restart, shows in the status and answers", operations::graph),
    ("proxy", "a client of the -rw Service reads its writes while the nodes scale", proxy::while_scaling),
    ("pods", "each kind of pod is deleted under load", operations::delete_pods),
    ("password", "the source's password rotates under load", rotation::password),
    ("token", "the token rotates under load, and the old one is refused", rotation::token),
    ("authority", "the CA rotates under load, and the old one fails verification", rotation::authority),
    ("upgrade", "a chart upgrade replaces every pod, and no query fails", operations::upgrade),
    ("resync", "a TableResync copies its table once, or fails with the reason", resync::by_resource),
    ("plugin", "kubectl tailrace status, resync and psql work", resync::by_plugin),
    ("suspend", "a suspended replica resumes without a copy", operations::suspend),
    ("retain", "so does one that is deleted with Retain and applied again", deletion::retain),
    ("delete", "deletion spares a second replica, and the last leaves the primary clean", deletion::detach),
    (
        "primary-down",
        "with the primary down deletion ends, and the Event's SQL cleans up",
        deletion::primary_down,
    ),
    ("namespace", "a namespace with a running replica is deleted", deletion::namespace),
];

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    testbed: testbed::Target,
    /// Run only these steps, with commas between them. The chart is always installed first.
    #[arg(long, value_delimiter = ',', value_parser = PossibleValuesParser::new(STEPS.map(|(name, ..)| name)))]
    only: Vec<String>,
}

pub fn run(Options { testbed, only }: Options) -> Result<()> {
    let began = Instant::now();
    let bed = Testbed::create(testbed)?;
    let chosen = STEPS.into_iter().filter(|(name, ..)| only.is_empty() || only.iter().any(|one| one == name));
    let mut passed = 0;
    for (name, claim, step) in [INSTALL].into_iter().chain(chosen).chain([UNINSTALL]) {
        let started = Instant::now();
        let result = step(&bed);
        let line = format!("{:>4} s  {name}: {claim}", started.elapsed().as_secs());
        if result.is_err() {
            bed.print_state();
            println!("\nFAILED {line}\ncluster: {passed} passed, 1 failed");
            return result;
        }
        println!("ok {line}");
        passed += 1;
    }
    println!("cluster: {passed} passed, 0 failed, in {} s", began.elapsed().as_secs());
    Ok(())
}
