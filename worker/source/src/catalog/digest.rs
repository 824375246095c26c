//! A digest of the catalog rows whose commands fire no event trigger.

use tailrace_client::Access;

/// A query for one text, which changes with roles, passwords, memberships, their settings, the database's own row,
/// event triggers and publications. A row's address and writer stand for its contents, so a change that was undone
/// shows too.
pub(crate) fn query(access: Access) -> String {
    let roles = access.roles();
    let parameters =
        if access.major >= 15 { "UNION ALL SELECT ctid, xmin FROM pg_parameter_acl" } else { "" };
    format!(
        "SELECT concat(sum(hash_record_extended((ctid, xmin), 0) >> 16), EXISTS (SELECT FROM pg_largeobject_metadata))
         FROM (SELECT ctid, xmin FROM {roles} r
               UNION ALL SELECT ctid, xmin FROM pg_auth_members
               UNION ALL SELECT ctid, xmin FROM pg_db_role_setting
               UNION ALL SELECT ctid, xmin FROM pg_shdescription
               UNION ALL SELECT ctid, xmin FROM pg_event_trigger
               UNION ALL SELECT ctid, xmin FROM pg_publication
               {parameters}
               UNION ALL SELECT ctid, xmin FROM pg_database WHERE datname = current_database()) shared"
    )
}
