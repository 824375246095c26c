CREATE EVENT TRIGGER tailrace_alter ON ddl_command_start WHEN TAG IN ('ALTER TABLE', 'DROP INDEX')
EXECUTE FUNCTION tailrace.before_ddl();
CREATE EVENT TRIGGER tailrace_ddl ON ddl_command_end EXECUTE FUNCTION tailrace.follow_ddl();
CREATE EVENT TRIGGER tailrace_drop ON sql_drop EXECUTE FUNCTION tailrace.follow_ddl();
CREATE EVENT TRIGGER tailrace_rewrite ON table_rewrite EXECUTE FUNCTION tailrace.follow_ddl();

ALTER EVENT TRIGGER tailrace_alter ENABLE ALWAYS;
ALTER EVENT TRIGGER tailrace_ddl ENABLE ALWAYS;
ALTER EVENT TRIGGER tailrace_drop ENABLE ALWAYS;
ALTER EVENT TRIGGER tailrace_rewrite ENABLE ALWAYS;
