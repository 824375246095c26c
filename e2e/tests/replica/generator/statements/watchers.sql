-- A site's own event triggers: one logs every command, one alters each new table, and one forbids a kind of command.
CREATE SCHEMA site;
CREATE TABLE site.commands (tag text, event text);
CREATE FUNCTION site.log() RETURNS event_trigger LANGUAGE plpgsql SECURITY DEFINER AS $$
BEGIN
    INSERT INTO site.commands VALUES (tg_tag, tg_event);
END $$;
CREATE FUNCTION site.tune() RETURNS event_trigger LANGUAGE plpgsql AS $$
DECLARE
    made regclass;
BEGIN
    FOR made IN SELECT DISTINCT oid FROM pg_event_trigger_ddl_commands() JOIN pg_class ON oid = objid WHERE relkind = 'r' LOOP
        EXECUTE format('ALTER TABLE %s SET (fillfactor = 90)', made);
    END LOOP;
END $$;
CREATE FUNCTION site.forbid() RETURNS event_trigger LANGUAGE plpgsql AS $$ BEGIN RAISE '% is forbidden', tg_tag; END $$;
CREATE EVENT TRIGGER a_log ON ddl_command_start EXECUTE FUNCTION site.log();
CREATE EVENT TRIGGER z_log ON sql_drop EXECUTE FUNCTION site.log();
CREATE EVENT TRIGGER tune ON ddl_command_end WHEN TAG IN ('CREATE TABLE') EXECUTE FUNCTION site.tune();
CREATE EVENT TRIGGER forbid ON ddl_command_start WHEN TAG IN ('ALTER PUBLICATION') EXECUTE FUNCTION site.forbid();
ALTER EVENT TRIGGER a_log ENABLE ALWAYS;
ALTER EVENT TRIGGER tune ENABLE ALWAYS;
