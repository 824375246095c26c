//! Black-box tests of the `tailrace` command: one binary, so that it links once, with a module for each topic.

mod access;
mod bank;
mod caches;
mod cases;
mod commands;
mod demo;
mod fixtures;
mod generator;
mod guards;
mod lifecycle;
mod outages;
mod plans;
mod random;
mod startup;
mod tables;
mod versions;
