-- Disables the user's event triggers if `is_muting`. `unmute` enables them again, and must run before the commit.
SELECT concat(string_agg(format('ALTER EVENT TRIGGER %I DISABLE', evtname), ';')),
       concat(string_agg(format('ALTER EVENT TRIGGER %I ENABLE %s', evtname,
                                CASE evtenabled WHEN 'A' THEN 'ALWAYS' WHEN 'R' THEN 'REPLICA' END), ';'))
INTO mute, unmute FROM pg_event_trigger WHERE is_muting AND evtenabled <> 'D' AND NOT starts_with(evtname, 'tailrace_');
EXECUTE mute;
