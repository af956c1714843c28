//! Takes the place of `raw.rs` under `--cfg amorphos_no_sqlite`. No connection can exist.

use std::path::Path;

use crate::row::Output;
use crate::{Error, Row, Value};

pub(super) enum Raw {}

impl Raw {
    pub(super) fn open(_: &Path, _: bool) -> Result<Self, Error> {
        unreachable!("a connection needs a `Folder`, and none opens in this build")
    }

    pub(super) fn in_transaction(&self) -> bool {
        match *self {}
    }

    pub(super) fn run(&self, _: &str, _: &[Value], _: bool) -> Result<Output, Error> {
        match *self {}
    }

    pub(super) fn each_row(&self, _: &str, _: impl FnMut(Row) -> bool) -> Result<(), Error> {
        match *self {}
    }

    pub(super) fn close(self) {}
}
