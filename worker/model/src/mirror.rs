//! Which of the primary's catalog rows a node mirrors.
