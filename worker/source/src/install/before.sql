-- What must happen before a command runs. PL/pgSQL cannot see a command's parts, so that goes by its text.
--
-- Naming too many tables costs a copy or a short wait. A script is searched once, however many commands it has, and what
-- it says is kept in a setting of the session.

-- The routines that an error context may name. It has the text of a statement, except in an SQL function.
CREATE FUNCTION tailrace.callers(context text) RETURNS name[] LANGUAGE sql IMMUTABLE
RETURN regexp_split_to_array(left(context, 2000) || ' ' || right(context, 2000), '[^[:alnum:]_$]+')::name[];

-- A line for each table that the script sets unlogged (u), gives a column's expression (e), an identity (i) or FULL (f), or
-- detaches a partition from concurrently (p), and for each index that it drops concurrently (d). A line is a letter and a
-- name, and ends with chr(1).
-- A first line with only an n says that it may rename or move something.
CREATE FUNCTION tailrace.search_script(context text) RETURNS text LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp
AS $$
DECLARE
    script pg_catalog.text COLLATE "C" := coalesce(context, current_query());
    gap pg_catalog.text := '(?:[[:space:]]|--[^' || chr(10) || ']*|/[*](?:[^*]|[*]+[^*/])*[*]+/)';
    word pg_catalog.text := '(?:"(?:[^"]|"")+"|[^[:space:][:digit:]."();,*/''$-][^[:space:]."();,*/''-]*)';
    folded pg_catalog.text;
    renames pg_catalog.text;
BEGIN
    IF context IS NOT NULL THEN
        script := concat_ws(';', script, (
            SELECT string_agg(prosrc, ';') FROM pg_proc WHERE proname = ANY (tailrace.callers(context)) AND prolang = 14));
    END IF;
    folded := lower(script);
    renames := CASE WHEN strpos(folded, 'rename') + strpos(folded, 'schema') > 0 THEN 'n' || chr(1) ELSE '' END;
    IF strpos(folded, 'unlogged') + strpos(folded, 'expression') + strpos(folded, 'replica') + strpos(folded, 'concurrently') = 0 THEN
        RETURN renames;
    END IF;
    -- A comment may hold the words that begin a statement, and a string those that begin a comment.
    IF strpos(script, '--') + strpos(script, '/*') > 0 THEN
        script := script || ';' || regexp_replace(script, gap, ' ', 'g');
    END IF;
    RETURN concat(renames, (
        SELECT string_agg(DISTINCT letter || object || chr(1), '')
        FROM regexp_split_to_table(script, format('[[:<:]](?:alter%1$s+table|drop%1$s+index(?=%1$s+concurrently))[[:>:]]', gap), 'i')
                 WITH ORDINALITY s (statement, place),
             (VALUES ('u', 'set%1$s+unlogged'), ('e', 'set%1$s+expression'),
                     ('i', 'replica%1$s+identity'), ('f', 'replica%1$s+identity%1$s+full'),
                     ('p', 'detach%1$s+partition.*concurrently'), ('d', '^%1$s+concurrently')) v (letter, words),
             LATERAL (SELECT parse_ident((regexp_match(left(statement, 1000), format(
                 '^%1$s*(?:concurrently%1$s+)?(?:if%1$s+exists[[:>:]]%1$s*)?(?:only[[:>:]]%1$s*)?[(]?%1$s*(%2$s(?:[[:space:]]*[.][[:space:]]*%2$s)*)',
                 gap, word), 'i'))[1], false)::name[] WHERE place > 1 AND statement ~* format(words, gap) OFFSET 0) n (parts),
             LATERAL (SELECT concat_ws('.', quote_ident(parts[cardinality(parts) - 1]), quote_ident(parts[cardinality(parts)]))
                      WHERE parts IS NOT NULL) o (object)));
END
$$;

-- The relations that the lines with this letter may mean. `path` lacks the user's own schema, since we run as another role.
CREATE FUNCTION tailrace.named(said text, letter text, path name[]) RETURNS oid[] LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN ARRAY(
        SELECT c.oid
        FROM string_to_table(said, chr(1)) line,
             LATERAL (SELECT parse_ident(substr(line, 2))::name[] WHERE starts_with(line, letter) OFFSET 0) n (parts),
             LATERAL (
                 SELECT c.oid, nspname FROM pg_class c JOIN pg_namespace s ON s.oid = relnamespace
                 WHERE relname = parts[cardinality(parts)] AND CASE WHEN cardinality(parts) > 1 THEN nspname = parts[1]
                       ELSE nspname = ANY (path || ARRAY[session_user, current_setting('role')]::name[]) END
                 ORDER BY array_position(path, nspname)) c
        -- An old snapshot does not show a new table.
        UNION SELECT to_regclass(concat(CASE WHEN cardinality(parts) = 1 THEN quote_ident(schema) || '.' END, substr(line, 2)))
        FROM string_to_table(said, chr(1)) line, unnest(path) schema,
             LATERAL (SELECT parse_ident(substr(line, 2)) WHERE starts_with(line, letter) AND tailrace.has_old_snapshot()
                      OFFSET 0) n (parts));
END
$$;

-- PostgreSQL refuses to make a listed table unlogged, or to change the expression of its virtual column. The command's own
-- lock keeps a replica from listing it meanwhile.
CREATE FUNCTION tailrace.unlist_ahead(targets oid[], context text) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    target pg_catalog.oid;
    owned pg_catalog.oid[] := '{}';
    -- Those whose rights the command may have. A mere mention of another's table does nothing to it. Anyone can name a
    -- function, so one counts only if the user could have it do this anyway.
    actors pg_catalog.oid[] := ARRAY(
        SELECT oid FROM pg_roles WHERE rolname IN (session_user, current_setting('role'))
        UNION SELECT proowner FROM pg_proc
        WHERE proname = ANY (tailrace.callers(context)) AND prosecdef AND prosrc ~* 'unlogged|expression'
          AND pronamespace <> 'tailrace'::regnamespace AND EXISTS (
              SELECT FROM pg_roles r WHERE rolname IN (session_user, current_setting('role'))
                                       AND has_function_privilege(r.oid, pg_proc.oid, 'EXECUTE')));
BEGIN
    FOR target IN
        SELECT id FROM unnest(targets) id, LATERAL (
            SELECT (SELECT relowner FROM pg_class WHERE oid = id ORDER BY age(xmin) LIMIT 1)) c (owner)
        WHERE pg_relation_is_publishable(id) AND (owner IS NULL OR pg_has_role(owner, 'USAGE')
              AND EXISTS (SELECT FROM unnest(actors) actor WHERE pg_has_role(actor, owner, 'MEMBER')))
    LOOP
        EXECUTE format('LOCK TABLE ONLY %s', target::regclass);
        owned := owned || target;
    END LOOP;
    PERFORM tailrace.unlist(owned);
END
$$;

-- See `awaiting_unlisting`. Nothing here may take a transaction id.
CREATE FUNCTION tailrace.before_dropping(indexes oid[]) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    target pg_catalog.oid;
    deadline pg_catalog.timestamptz := clock_timestamp() + interval '5 s';
BEGIN
    FOR target IN SELECT indrelid FROM pg_index WHERE indexrelid = ANY (indexes) AND indisreplident LOOP
        PERFORM pg_advisory_xact_lock_shared(1952541036, target::int), pg_advisory_xact_lock_shared(1952541036, 0);
        WHILE clock_timestamp() < deadline AND EXISTS (SELECT FROM tailrace.replicas WHERE active) LOOP
            BEGIN
                EXIT WHEN NOT EXISTS (SELECT FROM tailrace.listings(target));
                RAISE SQLSTATE 'TR002';
            EXCEPTION WHEN SQLSTATE 'TR002' THEN
                PERFORM pg_sleep(0.02); -- The lock on the listing has been let go.
            END;
        END LOOP;
    END LOOP;
END
$$;

CREATE FUNCTION tailrace.prepare_for(tag text, said text, path name[], context text) RETURNS void LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp
SET jit = off
AS $$
DECLARE
    stamp pg_catalog.text := concat(current_setting('tailrace.script'), path);
BEGIN
    -- Looking up a long list for each command would cost the square of its length. The locks last for the transaction.
    IF octet_length(said) > 1000 AND tag = 'ALTER TABLE' THEN
        IF stamp = current_setting('tailrace.prepared', true) THEN
            RETURN;
        END IF;
        stamp := set_config('tailrace.prepared', stamp, true);
    END IF;
    IF tag = 'DROP INDEX' THEN
        PERFORM tailrace.before_dropping(tailrace.named(said, 'd', path));
    ELSE
        IF strpos(chr(1) || said, chr(1) || 'i') > 0 THEN
            stamp := set_config('tailrace.has_identity_index', '', true);
            PERFORM tailrace.await_grants(tailrace.named(said, 'i', path));
        END IF;
        IF strpos(chr(1) || said, chr(1) || 'u') > 0 THEN
            PERFORM tailrace.unlist_ahead(tailrace.named(said, 'u', path), context);
        END IF;
        IF strpos(chr(1) || said, chr(1) || 'e') > 0 THEN
            PERFORM tailrace.unlist_ahead(tailrace.with_descendants(tailrace.named(said, 'e', path)), context);
        END IF;
        -- The first step of DETACH CONCURRENTLY commits by itself, and hides the partition.
        IF strpos(chr(1) || said, chr(1) || 'p') > 0 THEN
            PERFORM tailrace.announce('{}');
        END IF;
    END IF;
END
$$;

-- It has no search path of its own, since it needs the user's. So every name and operator in it has its schema.
CREATE FUNCTION tailrace.before_ddl() RETURNS event_trigger LANGUAGE plpgsql SECURITY DEFINER AS $$
DECLARE
    context pg_catalog.text;
    stamp pg_catalog.text;
    said pg_catalog.text;
BEGIN
    IF pg_catalog.current_setting('tailrace.quiet', true) OPERATOR(pg_catalog.=) 'on'
       AND pg_catalog.current_setting('session_replication_role') OPERATOR(pg_catalog.=) 'replica' THEN
        RETURN;
    END IF;
    GET DIAGNOSTICS context = PG_CONTEXT;
    stamp := pg_catalog.concat(pg_catalog.timestamptz_send(pg_catalog.statement_timestamp()), pg_catalog.hashtext(context));
    -- Most scripts have nothing to say, and are spared the subtransaction below. See `follow_ddl` for its cost.
    IF stamp OPERATOR(pg_catalog.=) pg_catalog.current_setting('tailrace.script', true) THEN
        said := pg_catalog.current_setting('tailrace.script_says');
    ELSIF pg_catalog.strpos(context, E'\n') OPERATOR(pg_catalog.=) 0
          AND pg_catalog.octet_length(pg_catalog.current_query()) OPERATOR(pg_catalog.<) 10000
          AND pg_catalog.current_query() COLLATE pg_catalog."C"
              OPERATOR(pg_catalog.!~*) 'unlogged|expression|replica|concurrently|rename|schema' THEN
        stamp := pg_catalog.concat(pg_catalog.set_config('tailrace.script', stamp, false),
                                   pg_catalog.set_config('tailrace.script_says', '', false));
        RETURN;
    END IF;
    IF pg_catalog.octet_length(said) OPERATOR(pg_catalog.<=) 2 THEN
        RETURN;
    END IF;
    BEGIN
        IF said IS NULL THEN
            stamp := pg_catalog.set_config('tailrace.script', stamp, false);
            -- A context's first line is the trigger's own.
            said := pg_catalog.set_config(
                'tailrace.script_says', tailrace.search_script(pg_catalog.substring(context, E'\n.*')), false);
        END IF;
        IF pg_catalog.octet_length(said) OPERATOR(pg_catalog.>) 2 THEN
            PERFORM tailrace.prepare_for(TG_TAG, said, pg_catalog.current_schemas(true), context);
        END IF;
    EXCEPTION WHEN lock_not_available OR deadlock_detected THEN
        RAISE;
    WHEN OTHERS THEN
        RAISE WARNING 'Tailrace cannot prepare for this command: %', SQLERRM;
    END;
END
$$;
