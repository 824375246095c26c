use std::str::FromStr;

use crate::PgXid;

/// Which of the primary's committed transactions a snapshot sees.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PgSnapshot {
    xmin: PgXid,
    xmax: PgXid,
    /// Sorted, as PostgreSQL prints it.
    in_progress: Vec<PgXid>,
}

impl PgSnapshot {
    /// Whether it sees `xid`, which must be a top-level transaction that has committed.
    pub fn sees(&self, xid: PgXid) -> bool {
        xid < self.xmax && self.in_progress.binary_search(&xid).is_err()
    }

    /// Every transaction below this one had ended.
    pub fn xmin(&self) -> PgXid {
        self.xmin
    }

    /// No transaction from this one on had ended.
    pub fn xmax(&self) -> PgXid {
        self.xmax
    }

    /// Rises by at least one whenever a transaction with an id ends.
    pub fn ended(&self) -> u64 {
        self.xmax.0 - self.in_progress.len() as u64
    }
}

impl FromStr for PgSnapshot {
    type Err = String;

    /// Reads the text of `pg_current_snapshot()`.
    fn from_str(text: &str) -> Result<Self, String> {
        let xid = |digits: &str| digits.parse().ok().map(PgXid);
        let parse = || {
            let [xmin, xmax, running] = text.split(':').collect::<Vec<_>>().try_into().ok()?;
            let in_progress = running.split_terminator(',').map(xid).collect::<Option<Vec<_>>>()?;
            in_progress.is_sorted().then_some(Self { xmin: xid(xmin)?, xmax: xid(xmax)?, in_progress })
        };
        parse().ok_or_else(|| format!("{text:?} is not a snapshot"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sees_what_had_ended() {
        let snapshot: PgSnapshot = "10:15:10,13".parse().unwrap();
        let seen: Vec<u64> = (8..17).filter(|&xid| snapshot.sees(PgXid(xid))).collect();
        assert_eq!(seen, [8, 9, 11, 12, 14]);
        assert!("10:10:".parse::<PgSnapshot>().unwrap().sees(PgXid(9)));
        assert!("10:15".parse::<PgSnapshot>().is_err());
    }
}
