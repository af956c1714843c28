//! Real hosts on loopback, with each other and with a mock of another implementation.

mod behaviour;
mod changes;
mod checks;
mod copies;
mod discovery;
mod field;
mod https_jwt;
mod https_token;
mod identity;
mod javascript;
mod limits;
mod links;
mod packing;
mod phoenix;
mod proxies;
mod schemas;
mod slow_links;
mod starting;
mod traces;
