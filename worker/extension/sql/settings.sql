-- Returns the name of a setting, unless this node cannot know the primary's value for it.
CREATE FUNCTION tailrace.known_setting(name text) RETURNS text
    STABLE STRICT PARALLEL SAFE LANGUAGE c AS 'MODULE_PATHNAME', 'known_setting_wrapper';
