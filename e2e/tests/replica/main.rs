//! Black-box tests of the `tailrace` command: one binary, so that it links once, with a module for each topic.

mod access;
mod bank;
mod caches;
mod cases;
mod catalog_api;
mod commands;
mod demo;
mod fixtures;
mod gate;
mod generator;
mod guards;
mod history;
mod indexes;
mod lifecycle;
mod migrations;
mod neighbours;
mod outages;
mod plans;
mod random;
mod resync;
mod snapshots;
mod startup;
mod tables;
mod tools;
mod unavailable;
mod versions;
