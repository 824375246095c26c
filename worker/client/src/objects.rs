//! How Tailrace's objects on the primary are recognized.

/// The name of our schema, our publication and our connections, and the prefix of our messages.
pub const NAME: &str = "tailrace";

/// The objects that have our name, each with its comment if an administrator owns it. Anyone could copy our comment,
/// and we run the schema's functions. Only an administrator can make an event trigger, or publish all tables as format 1
/// did.
pub const OWN_OBJECTS: &str = "
    SELECT kind, pg_has_role(owner, 'USAGE') AS may_change,
           CASE WHEN rolsuper OR rolname = current_user OR owner IN (
               SELECT evtowner FROM pg_event_trigger UNION ALL SELECT pubowner FROM pg_publication WHERE puballtables)
           THEN comment END AS comment
    FROM (SELECT 'schema', nspowner, obj_description(oid, 'pg_namespace')
          FROM pg_namespace WHERE nspname = 'tailrace'
          UNION ALL
          SELECT 'publication', pubowner, obj_description(oid, 'pg_publication')
          FROM pg_publication WHERE pubname = 'tailrace') AS object (kind, owner, comment)
    JOIN pg_roles ON pg_roles.oid = owner";
