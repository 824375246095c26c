pub(crate) mod rig;

use std::{collections::BTreeSet, time::Duration};

use tailrace_model::{Lsn, Version};
use tailrace_source::CatalogSnapshot;
use tailrace_store::Contents;

use self::rig::{
    Rig, T, U, catalog_after, ddl, delete, empty, end_of, insert, key, schema, truncate, uncopied,
};
use super::{Cause, Event};
use crate::{
    catalog::Checkpoint,
    faults::{Fault, Gap},
};

#[test]
fn each_commit_that_changes_rows_is_one_version_that_nodes_get_at_once() {
    let mut rig = Rig::new([empty(T), empty(U)]);
    rig.commit(10, &[insert(T, 1), insert(T, 2), insert(U, 7)]);
    rig.commit(11, &[]);
    rig.commit(12, &[delete(T, 1)]);
    assert_eq!((rig.delivered(), rig.checkpoints()), (vec![(2, true), (3, true)], vec![]));
    assert_eq!((rig.keys(T), rig.keys(U)), (Some(vec![2]), Some(vec![7])));

    rig.commit(13, &[delete(T, 2), insert(T, 3)]);
    assert_eq!(rig.keys(T), Some(vec![3]));
    let Checkpoint { version, lsn, catalog_version, .. } = rig.checkpoint();
    assert_eq!((version, lsn, catalog_version), (Version(4), end_of(13), Version(0)));
}

#[test]
fn a_checkpoint_comes_two_seconds_after_the_last_or_fifteen_if_nothing_has_changed() {
    let mut rig = Rig::new([empty(T)]);
    rig.commit(10, &[insert(T, 1)]);
    for (millis, checkpoints) in [(1999, 0), (1, 1), (14_999, 1), (1, 2)] {
        rig.pass_time(Duration::from_millis(millis));
        rig.settle();
        assert_eq!(rig.checkpoints().len(), checkpoints);
    }
}

#[test]
fn a_truncation_reaches_nodes_as_a_checkpoint_that_is_made_at_once() {
    let mut rig = Rig::new([empty(T)]);
    rig.commit(10, &[insert(T, 1)]);
    rig.commit(11, &[truncate(T), insert(T, 2)]);
    assert_eq!((rig.delivered(), rig.checkpoints()), (vec![(2, true), (3, false)], vec![3]));
    assert_eq!(rig.keys(T), Some(vec![2]));
}

#[test]
fn far_behind_the_primary_nodes_get_only_the_regular_checkpoints() {
    let mut rig = Rig::new([empty(T)]);
    rig.context().link.set_primary_lsn(Lsn(1 << 30));
    rig.commit(10, &[insert(T, 1)]);
    assert_eq!((rig.delivered(), rig.checkpoints()), (vec![(2, false)], vec![]));
}

#[test]
fn a_versions_cause_decides_its_delivery_and_whether_nodes_plan_again() {
    for (cause, is_streamed, is_hurried, replans) in [
        (Cause::Files, true, false, false),
        (Cause::GraphBuild, true, true, false),
        (Cause::IndexFile, true, true, true),
        (Cause::Manifest, false, true, false),
        (Cause::Catalog, false, true, true),
    ] {
        let mut rig = Rig::new([]);
        rig.applier.end_version(cause);
        rig.settle();
        assert_eq!(rig.delivered(), [(2, is_streamed)], "{cause:?}");
        assert_eq!(rig.checkpoints() == [2], is_hurried, "{cause:?}");
        assert_eq!(rig.checkpoint().catalog_version == Version(2), replans, "{cause:?}");
    }
}

#[test]
fn after_a_schema_change_versions_are_withheld_until_a_catalog_snapshot_sees_it() {
    let mut rig = Rig::new([empty(T)]);
    rig.commit(10, &[ddl(10, r#"{"scope":[20000]}"#)]);
    rig.commit(11, &[insert(T, 1)]);
    assert!(!rig.checkpoint().may_be_served());

    rig.answer(catalog_after(9, []));
    rig.answer(CatalogSnapshot { scope: Some(BTreeSet::from([U.0])), ..catalog_after(11, []) });
    assert!(rig.applier.schema_is_stale() && rig.delivered().is_empty());
    // The scope was too narrow once, so the next request has none.
    assert_eq!(rig.context().link.monitor.take_catalog_request(|_, _| {}).1, Some(None));

    let mut renamed = schema(T);
    renamed.name = "renamed".into();
    rig.answer(catalog_after(12, [renamed]));
    assert!(rig.applier.schema_is_stale(), "the horizon is not passed yet");
    rig.commit(12, &[]);
    assert_eq!((rig.delivered(), rig.checkpoint().catalog_version), (vec![(4, false)], Version(4)));
    assert_eq!((rig.manifest(T).schema.name.as_str(), rig.keys(T)), ("renamed", Some(vec![1])));
}

#[test]
fn a_second_schema_change_is_held_until_the_first_is_adopted() {
    let mut rig = Rig::new([empty(T)]);
    rig.commit(10, &[ddl(10, "{}")]);
    rig.commit(11, &[ddl(11, "{}")]);
    assert_eq!(rig.applier.lsn(), end_of(10));
    rig.answer(catalog_after(10, []));
    assert_eq!((rig.delivered(), rig.checkpoints()), (vec![(3, false)], vec![3]));
    assert!(rig.applier.lsn() == end_of(11) && rig.applier.schema_is_stale());
}

#[test]
fn a_ddl_message_of_another_transaction_does_not_count() {
    let mut rig = Rig::new([empty(T)]);
    rig.commit(10, &[ddl(9, r#"{"rewritten":[20000]}"#), insert(T, 1)]);
    assert_eq!((rig.delivered(), rig.keys(T)), (vec![(2, true)], Some(vec![1])));
}

#[test]
fn a_finding_withholds_the_commit_after_it() {
    let mut rig = Rig::new([empty(T)]);
    rig.log_finding();
    rig.commit(10, &[insert(T, 1)]);
    // It began before the finding's request, and before the commit.
    rig.applier.add_catalog_snapshot(catalog_after(9, []), 0).unwrap();
    rig.settle();
    assert_eq!(rig.delivered(), []);
    rig.answer(catalog_after(10, []));
    assert_eq!(rig.delivered(), [(3, false)]);
}

#[test]
fn a_change_that_fits_no_row_invalidates_its_table_alone() {
    let mut rig = Rig::new([empty(T), empty(U)]);
    rig.applier.tables.take_events();
    rig.commit(10, &[delete(T, 1), insert(U, 1)]);
    assert_eq!(rig.applier.tables.take_events(), [Event::CopyOutdated(T)]);
    assert_eq!((rig.keys(T), rig.keys(U)), (None, Some(vec![1])));
}

#[test]
fn a_catalog_snapshot_adds_and_drops_tables_and_invalidates_one_whose_columns_differ() {
    let (mut rig, mut wider) = (Rig::new([empty(T)]), schema(T));
    wider.columns.push(wider.columns[0].clone());
    wider.columns[1].number = 2;
    rig.answer(catalog_after(0, [wider, schema(U)]));
    let copying = |why: &str| Contents::Copying(why.into());
    assert_eq!(rig.manifest(T).contents, copying("the meaning of a column's stored values changed"));
    assert_eq!(rig.manifest(U).contents, copying("it is new to this replica"));

    rig.applier.tables.take_events();
    rig.answer(CatalogSnapshot { complete: true, ..catalog_after(0, [schema(U)]) });
    assert!(rig.applier.tables.take_events().contains(&Event::Removed(T)));
    assert_eq!(Vec::from_iter(rig.applier.tables.ids()), [U]);
}

#[test]
fn another_signing_key_is_a_gap() {
    let altered = CatalogSnapshot { key: Some(key("altered")), ..catalog_after(0, []) };
    assert_eq!(Rig::new([]).applier.add_catalog_snapshot(altered, 0).unwrap_err().fault, Fault::SetupAltered);
}

#[test]
fn a_gap_withholds_every_version_until_no_table_awaits_its_copy() {
    let checkpoint = Checkpoint { gap: Some(Gap::new(Fault::SlotLost, "")), ..Rig::first_checkpoint() };
    let mut rig = Rig::resume(checkpoint, [empty(T), uncopied(U)], Vec::new());
    rig.commit(10, &[insert(T, 1)]);
    assert!(rig.delivered().is_empty() && !rig.checkpoint().may_be_served());
    rig.applier.tables.mark_failed(U, "no".into());
    rig.applier.end_version(Cause::Manifest);
    rig.settle();
    assert!(rig.delivered() == [(4, false)] && rig.checkpoint().may_be_served());
}

#[test]
fn a_replay_begins_at_the_open_transaction_and_skips_what_is_applied() {
    let mut rig =
        Rig::resume(Checkpoint { lsn: end_of(10), ..Rig::first_checkpoint() }, [empty(T)], Vec::new());
    rig.commit(10, &[insert(T, 1)]);
    rig.commit(11, &[insert(T, 2)]);
    let before = rig.checkpoint().replay_from;
    rig.log_begin(12);
    rig.log(&[insert(T, 3)]);
    assert_eq!((rig.checkpoint().replay_from, rig.keys(T)), (before, Some(vec![2])));
}
