use tailrace_model::TableSchema;
use tailrace_proto::Delivery;

use super::*;
use crate::write_cache::tests::Bed;

struct Rig {
    feed: Feed,
    bed: Bed,
}

impl Rig {
    fn new() -> Self {
        let bed = Bed::new(64 << 20, 8);
        Self { feed: Feed::new(bed.cache.clone()), bed }
    }

    fn commit(&self, version: u64, bytes: usize) {
        self.bed.commit(version, &[(1, vec![0; bytes])]);
        self.feed.announce(Announced {
            version: Version(version),
            progress: Lsn(version * 10),
            polled: Lsn(0),
        });
    }

    fn checkpoint(&self, version: u64) {
        self.publish(version, &Manifests::new(), &[]);
    }

    fn publish(&self, version: u64, manifests: &Manifests, changed: &[u32]) {
        let checkpoint = Checkpoint { version: Version(version), ..Checkpoint::default() };
        self.feed
            .publish(checkpoint, manifests, changed.iter().copied().map(TableId).collect(), None)
            .unwrap();
    }

    fn subscribe(&self) -> Place {
        self.feed.subscribe().unwrap().1
    }

    fn read(&self, place: &mut Place) -> String {
        match self.feed.read(place) {
            Ok(events) => {
                Vec::from_iter(events.into_iter().map(|event| describe(event.kind.unwrap()))).join(", ")
            }
            Err(error) => error.to_string(),
        }
    }
}

fn describe(event: Kind) -> String {
    match event {
        Kind::Commit(commit) => match (commit.delivery(), commit.extents.len()) {
            (Delivery::Inline, 1) => format!("commit {}", commit.xid),
            (Delivery::Fetch, 0) => format!("fetch {}", commit.xid),
            (Delivery::Checkpoint, 0) => format!("await {}", commit.xid),
            other => format!("{other:?}"),
        },
        Kind::Checkpoint(checkpoint) => {
            let sign = |table: &proto::TableRoot| if table.root.is_empty() { '-' } else { '+' };
            let tables = checkpoint.roots.iter().map(|table| format!(" {}{}", sign(table), table.table_id));
            let copying = if checkpoint.copying { " copying" } else { "" };
            format!("checkpoint {}{}{copying}", checkpoint.xid, String::from_iter(tables))
        }
        Kind::ProgressLsn(lsn) | Kind::PolledLsn(lsn) => format!("at {lsn}"),
    }
}

#[test]
fn a_subscriber_gets_each_commit_or_awaits_it_or_is_told_it_fell_behind() {
    let rig = Rig::new();
    assert!(rig.feed.subscribe().is_none());
    (1..=3).for_each(|version| rig.commit(version, 1));
    rig.checkpoint(2);
    let [mut quick, mut late, mut slow, mut lost] = [(); 4].map(|()| rig.subscribe());
    assert_eq!(rig.read(&mut quick), "commit 3, at 30");
    assert_eq!(rig.read(&mut quick), "");

    rig.commit(4, 1);
    rig.checkpoint(4);
    rig.commit(5, 1);
    assert_eq!(rig.read(&mut quick), "commit 4, checkpoint 4, commit 5, at 50");
    rig.bed.commits.evict(Version(3), Some(TableId(1))).unwrap();
    assert_eq!(rig.read(&mut late), "await 3, commit 4, checkpoint 4, commit 5, at 50");
    rig.checkpoint(5);
    assert_eq!(rig.read(&mut slow), "await 4, checkpoint 4, commit 5, checkpoint 5, at 50");
    rig.commit(6, 1);
    rig.checkpoint(6);
    assert_eq!(rig.read(&mut lost), "the node fell behind");
}

#[test]
fn a_position_comes_only_after_every_commit_before_it() {
    let rig = Rig::new();
    rig.checkpoint(0);
    let mut place = rig.subscribe();
    (1..=3).for_each(|version| rig.commit(version, PAGE_BYTES / 2));
    rig.commit(4, PAGE_BYTES + 1);
    rig.bed.commit(5, &[(1, vec![0])]);
    assert_eq!(rig.read(&mut place), "commit 1, commit 2");
    assert_eq!(rig.read(&mut place), "commit 3, fetch 4, at 40");
}

#[test]
fn a_checkpoint_carries_the_manifests_that_changed() {
    let manifest = |id, contents| {
        let schema = Arc::new(TableSchema { id: TableId(id), ..TableSchema::default() });
        (TableId(id), Arc::new(Manifest { schema, contents }))
    };
    let rig = Rig::new();
    let mut manifests =
        Manifests::from([manifest(1, Contents::Excluded), manifest(2, Contents::Copying(String::new()))]);
    rig.publish(1, &manifests, &[]);
    let (first, mut place, _) = rig.feed.subscribe().unwrap();
    manifests.extend([manifest(3, Contents::Excluded)]);
    rig.publish(2, &manifests, &[3]);
    let map = Arc::as_ptr(&rig.feed.published().unwrap().manifests);
    manifests.remove(&TableId(2));
    rig.publish(3, &manifests, &[2]);

    assert_eq!(rig.read(&mut place), "checkpoint 2 +3 copying, checkpoint 3 -2");
    assert_eq!(describe(first.events().unwrap().remove(0)), "checkpoint 1 +1 +2 copying");
    let last = rig.feed.published().unwrap();
    assert_eq!((&*last.manifests, Arc::as_ptr(&last.manifests)), (&manifests, map));
}
