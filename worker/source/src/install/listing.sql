-- Puts tables in the publication, and takes them out.
--
-- Why no table is broken. A replica lists a table in a transaction of its own, which also gives it an identity. From
-- then on the triggers keep it one, or unlist it. A table that no trigger saw is simply not listed yet.
--
-- Why no row is missed. Listing locks out the table's writers, so each transaction has all its changes to the table
-- published or none. Listing and unlisting are announced as rewrites, so every replica copies the table afterwards.
-- While the database has no slot no writer is locked out: making a slot waits for them.

CREATE VIEW tailrace.replicas AS
SELECT substr(slot_name::text, 10) AS replica, active FROM pg_replication_slots
WHERE database = current_database() AND plugin = 'pgoutput' AND starts_with(slot_name, 'tailrace_');

CREATE FUNCTION tailrace.is_excluded(target oid) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN EXISTS (SELECT FROM tailrace.exclusions WHERE table_id = target) AND (
        SELECT bool_and(EXISTS (SELECT FROM tailrace.exclusions e WHERE (table_id, e.replica) = (target, r.replica)))
        FROM tailrace.replicas r) IS TRUE;
END
$$;

CREATE FUNCTION tailrace.alter_listing(publication name, verb text, targets oid[]) RETURNS void LANGUAGE sql
RETURN (SELECT tailrace.run_quietly(format('ALTER PUBLICATION %I %s TABLE %s', publication, verb,
                                           string_agg('ONLY ' || id::regclass, ', ')))
        FROM unnest(targets) id HAVING count(*) > 0);

CREATE FUNCTION tailrace.announce_listing(targets oid[]) RETURNS boolean LANGUAGE sql
RETURN tailrace.announce(
    jsonb_build_object('rewritten', targets::bigint[], 'scope', targets::bigint[], 'is_listing', true));

-- The publications of ours that list a table now, whatever the snapshot shows.
CREATE FUNCTION tailrace.listings(target oid) RETURNS SETOF name LANGUAGE plpgsql AS $$
DECLARE
    publication pg_catalog.name;
BEGIN
    FOR publication IN SELECT pubname FROM pg_publication WHERE pubname IN ('tailrace', 'tailrace_next') LOOP
        BEGIN
            PERFORM pg_get_object_address('publication relation', object_names, ARRAY[publication::text])
            FROM pg_identify_object_as_address('pg_class'::regclass, target, 0);
            RETURN NEXT publication;
        EXCEPTION WHEN undefined_object THEN
            NULL;
        END;
    END LOOP;
END
$$;

-- ALTER PUBLICATION locks the publication to the end of its transaction, and that must not hold up another's command. So
-- where it is locked, a superuser deletes the two rows that the command would. The caller has locked the tables.
CREATE FUNCTION tailrace.unlist(targets oid[]) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    listed pg_catalog.record;
    place pg_catalog.oid;
BEGIN
    FOR listed IN
        SELECT publication, array_agg(DISTINCT id) AS ids FROM unnest(targets) id, tailrace.listings(id) publication
        GROUP BY publication
    LOOP
        BEGIN
            PERFORM tailrace.attempt(format('SELECT tailrace.alter_listing(%L, ''DROP'', %L)', listed.publication, listed.ids));
        EXCEPTION WHEN lock_not_available OR deadlock_detected THEN
            IF has_table_privilege('pg_publication_rel', 'DELETE') THEN
                FOR place IN SELECT (pg_get_object_address('publication relation', object_names, ARRAY[listed.publication::text])).objid
                             FROM unnest(listed.ids) id, pg_identify_object_as_address('pg_class'::regclass, id, 0)
                LOOP
                    DELETE FROM pg_publication_rel WHERE oid = place;
                    DELETE FROM pg_depend WHERE classid = 'pg_publication_rel'::regclass AND objid = place;
                END LOOP;
            END IF;
            -- An old snapshot may not show the rows.
            PERFORM tailrace.alter_listing(listed.publication, 'DROP', ARRAY(
                SELECT id FROM unnest(listed.ids) id, tailrace.listings(id) name WHERE name = listed.publication));
        END;
        PERFORM tailrace.announce_listing(listed.ids);
    END LOOP;
END
$$;

-- Without a row filter or a column list, which only someone else can have given it.
CREATE FUNCTION tailrace.is_listed_whole(target oid) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN EXISTS (
        SELECT FROM pg_publication_rel r
        WHERE prrelid = target AND prpubid = (SELECT oid FROM pg_publication WHERE pubname = 'tailrace')
          AND coalesce(to_jsonb(r) ->> 'prqual', to_jsonb(r) ->> 'prattrs') IS NULL);
END
$$;

-- TimescaleDB makes no hypertable of a listed table, and a script does that just after it has made the table.
CREATE FUNCTION tailrace.may_become_hypertable(target oid) RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
    IF NOT EXISTS (SELECT FROM pg_extension WHERE extname = 'timescaledb') THEN
        RETURN false;
    END IF;
    RETURN pg_relation_size(target) = 0 AND EXISTS (
        SELECT FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
        WHERE c.oid = target AND NOT relispartition AND NOT starts_with(nspname, '_timescaledb')
          AND NOT EXISTS (SELECT FROM _timescaledb_catalog.hypertable WHERE (schema_name, table_name) = (nspname, relname)));
END
$$;

-- What a replica's role may do with our rights: this function and the next two.
--
-- Gives a row for each table that was not listed yet: one without a state if it is now. The locks on one table must not
-- be held while another's is waited for, so only a call for a single table waits.
CREATE FUNCTION tailrace.publish(caller text, targets oid[], are_young boolean)
RETURNS TABLE (id oid, state text, cause text) LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp
SET lock_timeout = '50ms'
AS $$
DECLARE
    has_slots boolean := EXISTS (SELECT FROM tailrace.replicas);
    patience pg_catalog.text := CASE WHEN cardinality(targets) > 1 THEN 'NOWAIT' END;
    candidate pg_catalog.record;
    is_locked boolean;
    ready pg_catalog.oid[] := '{}';
BEGIN
    DELETE FROM tailrace.exclusions WHERE table_id = ANY (targets) AND replica = caller;
    FOREACH id IN ARRAY targets LOOP
        CONTINUE WHEN tailrace.is_streamed(id) IS NOT TRUE OR tailrace.is_listed_whole(id);
        state := NULL;
        cause := NULL;
        BEGIN
            is_locked := false;
            -- The strongest lock comes first, and what decided it is looked at again under that lock.
            LOOP
                SELECT *, needs_full AND NOT is_full OR NOT settled AS needs_change,
                       pg_has_role((SELECT relowner FROM pg_class WHERE oid = id), 'USAGE') AS is_ours
                INTO candidate FROM tailrace.identities WHERE table_id = id;
                IF NOT FOUND OR NOT tailrace.is_streamed(id) THEN
                    RAISE undefined_table USING MESSAGE = 'it is gone';
                ELSIF NOT candidate.is_publishable THEN
                    RAISE SQLSTATE 'TR003' USING MESSAGE =
                        'its replica identity is no key that the stream carries, and FULL would break its writes';
                ELSIF NOT candidate.is_ours THEN
                    RAISE SQLSTATE 'TR004' USING MESSAGE = format('%I is no member of its owner', current_user);
                END IF;
                EXIT WHEN is_locked;
                EXECUTE format('LOCK TABLE ONLY %s IN %s MODE %s', id::regclass, CASE
                    WHEN candidate.needs_change THEN 'ACCESS EXCLUSIVE'
                    WHEN has_slots THEN 'SHARE ROW EXCLUSIVE' ELSE 'SHARE UPDATE EXCLUSIVE' END, patience);
                is_locked := true;
            END LOOP;
            -- Another replica may have been quicker.
            CONTINUE WHEN tailrace.is_listed_whole(id);
            IF candidate.chosen = 'i' AND id = ANY (tailrace.awaiting_unlisting()) THEN
                RAISE lock_not_available USING MESSAGE = 'the index of its replica identity is being dropped';
            END IF;
            IF are_young AND tailrace.may_become_hypertable(id) THEN
                RAISE SQLSTATE 'TR005' USING MESSAGE = 'it may be about to become a hypertable';
            END IF;
            IF candidate.is_listed THEN
                PERFORM tailrace.unlist(ARRAY[id]);
            END IF;
            -- A new chunk has the identity that we gave its hypertable.
            IF candidate.is_full AND NOT candidate.recorded AND tailrace.is_chunk(id) THEN
                PERFORM tailrace.record_identity(id, chosen, NULL) FROM pg_inherits JOIN tailrace.identities ON table_id = inhparent
                WHERE inhrelid = id AND recorded;
            END IF;
            IF candidate.needs_change THEN
                PERFORM tailrace.settle_identity(id, true);
            END IF;
            -- The name that was locked may have passed to another table meanwhile.
            EXECUTE format('LOCK TABLE ONLY %s IN %s MODE NOWAIT', id::regclass,
                           CASE WHEN has_slots THEN 'SHARE ROW EXCLUSIVE' ELSE 'SHARE UPDATE EXCLUSIVE' END);
            ready := ready || id;
        EXCEPTION WHEN OTHERS THEN
            state := CASE WHEN SQLERRM = 'tuple concurrently updated' THEN '55P03' ELSE SQLSTATE END;
            cause := SQLERRM;
        END;
        RETURN NEXT;
    END LOOP;
    IF cardinality(ready) > 0 THEN
        PERFORM tailrace.alter_listing('tailrace', 'ADD', ready);
        PERFORM tailrace.announce_listing(ready);
    END IF;
END
$$;

-- DROP INDEX CONCURRENTLY takes a table's identity away in a first transaction that may write nothing else. So the
-- trigger holds an advisory lock on the table's OID while it waits for a replica to unlist the table.
CREATE FUNCTION tailrace.awaiting_unlisting() RETURNS oid[] LANGUAGE plpgsql AS $$
BEGIN
    RETURN ARRAY(
        SELECT objid FROM pg_locks JOIN pg_class c ON c.oid = objid
        WHERE locktype = 'advisory' AND (classid, objsubid) = (1952541036, 2) AND relreplident = 'i'
          AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
          -- Anyone can take the lock.
          AND pg_has_role((SELECT usesysid FROM pg_stat_get_activity(pg_locks.pid)), relowner, 'MEMBER'));
END
$$;

-- Of these tables, or of all, gives those that need `mend`. Without `targets` it also gives the tables that are not
-- listed. It takes note of the tables that the caller excludes, unless that is NULL.
CREATE FUNCTION tailrace.review(caller text, excluded oid[], targets oid[])
RETURNS TABLE (id oid, needs_repair boolean) LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp
SET lock_timeout = '50ms'
SET jit = off
AS $$
BEGIN
    BEGIN
        PERFORM tailrace.save_choices();
    EXCEPTION WHEN lock_not_available OR deadlock_detected THEN
        NULL; -- The next review saves them.
    END;
    IF excluded IS NOT NULL THEN
        DELETE FROM tailrace.exclusions
        WHERE replica NOT IN (SELECT replica FROM tailrace.replicas)
           OR replica = caller AND table_id NOT IN (SELECT unnest(excluded));
        INSERT INTO tailrace.exclusions SELECT unnest(excluded), caller ON CONFLICT DO NOTHING;
    END IF;
    RETURN QUERY
    SELECT table_id, is_amiss
    FROM unnest(coalesce(targets, ARRAY(SELECT oid FROM pg_class WHERE oid >= 16384 AND relkind = 'r'))) target,
         LATERAL (SELECT *, NOT settled OR (is_listed OR recorded) AND tailrace.is_excluded(table_id) AS is_amiss
                  FROM tailrace.identities WHERE table_id = target OFFSET 0) i
    WHERE is_amiss OR targets IS NULL AND NOT is_listed AND tailrace.is_streamed(table_id)
    UNION SELECT unnest(tailrace.awaiting_unlisting()), true;
END
$$;

-- Does for one table what the triggers would have, and lets go of one that every replica excludes.
CREATE FUNCTION tailrace.mend(target oid) RETURNS void LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp
SET lock_timeout = '50ms'
AS $$
DECLARE
    state pg_catalog.record;
    is_excluded boolean := tailrace.is_excluded(target);
BEGIN
    SELECT * INTO state FROM tailrace.identities WHERE table_id = target;
    IF NOT FOUND THEN
        PERFORM tailrace.run_quietly('SELECT'); -- This lets `tailrace check` try our rights.
    ELSIF state.is_listed AND (is_excluded OR target = ANY (tailrace.awaiting_unlisting())) THEN
        -- Its identity follows with the next call, which needs a stronger lock.
        EXECUTE format('LOCK TABLE ONLY %s IN SHARE UPDATE EXCLUSIVE MODE', target::regclass);
        PERFORM tailrace.unlist(ARRAY[target]);
    ELSIF NOT state.settled OR state.recorded AND is_excluded THEN
        PERFORM tailrace.settle_identity(target, NOT is_excluded);
    END IF;
END
$$;
