//! The shared database: PostgreSQL. What is wrong with the set-up is refused at the first
//! connection, with its cure; what goes wrong later is an outage that ends by itself.

mod checks;
mod connection;
mod errors;
mod passwords;
mod pool;
mod session;
mod socket;
mod statements;
mod trust;
mod url;

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;

pub(crate) use self::connection::Connection;
use self::errors::Place;
use self::pool::Pool;
use self::session::{Dialer, Session};
use crate::completion::to_completion;
use crate::row::Output;
use crate::{Error, Query, sql};

const CONNECT_LIMIT: Duration = Duration::from_secs(10);
/// The most that PostgreSQL's own `max_connections` can be.
const MOST_CONNECTIONS: u32 = 262_143;

pub(crate) struct Postgres(Arc<Pool>);

impl Postgres {
    /// The part of connecting that needs no server.
    pub(crate) fn check(url: &str, connections: u32) -> Result<(), Error> {
        read_settings(url, connections).map(drop)
    }

    pub(crate) fn connect(url: &str, connections: u32) -> BoxFuture<'_, Result<Self, Error>> {
        Box::pin(async move {
            let url = read_settings(url, connections)?;
            let mut place = describe(&url);
            let dialer = Dialer::new(url);
            let session = dialer.dial(CONNECT_LIMIT).await;
            let mut session = session.map_err(|fault| place.classify_first(fault))?;
            if let Err(error) = inspect(&mut session, &mut place).await {
                session.close().await;
                return Err(error);
            }
            Ok(Self(Pool::new(dialer, place, connections, session)))
        })
    }

    pub(crate) fn place(&self) -> &str {
        &self.0.place.name
    }

    pub(crate) fn read(&self, query: Query) -> BoxFuture<'_, Result<Output, Error>> {
        Box::pin(async move {
            let mut connection = Connection::take(&self.0).await?;
            to_completion(async move { connection.run(query).await }).await
        })
    }

    pub(crate) fn write(&self, query: Query) -> BoxFuture<'_, Result<Output, Error>> {
        Box::pin(async move { to_completion(Connection::take(&self.0).await?.commit(query)).await })
    }

    pub(crate) fn begin(&self) -> BoxFuture<'_, Result<Connection, Error>> {
        Box::pin(async move {
            let mut connection = Connection::take(&self.0).await?;
            to_completion(async move { connection.begin().await.map(|()| connection) }).await
        })
    }

    pub(crate) fn ready(&self) -> BoxFuture<'_, Result<(), Error>> {
        Box::pin(checks::ready(&self.0))
    }

    pub(crate) fn close(&self) -> BoxFuture<'_, ()> {
        Box::pin(self.0.close())
    }
}

fn read_settings(url: &str, connections: u32) -> Result<url::Url, Error> {
    if !(1..=MOST_CONNECTIONS).contains(&connections) {
        return Err(Error::Other(format!(
            "`store.max-connections` is {connections}; it must be from 1 to {MOST_CONNECTIONS}"
        )));
    }
    url::parse(url, |name| std::env::var(name).ok())
}

fn describe(url: &url::Url) -> Place {
    let address = |server: &url::Server| format!("{}:{}", server.host, server.port);
    let addresses = Vec::from_iter(url.servers.iter().map(address)).join(", ");
    Place {
        name: format!("PostgreSQL database `{}` at {addresses}", url.database),
        role: url.user.clone(),
        schema: "public".to_owned(),
    }
}

/// Learns the names that advice needs, and refuses a new database that cannot hold all text.
async fn inspect(session: &mut Session, place: &mut Place) -> Result<(), Error> {
    let facts = sql(
        "SELECT quote_ident(current_user), quote_ident(COALESCE(current_schema(), 'public')),
            current_setting('server_encoding'), to_regclass('amorphos_schemas') IS NOT NULL",
    );
    let facts = session.ask(facts, CONNECT_LIMIT, place).await?.one()?;
    (place.role, place.schema) = (facts.get(0)?, facts.get(1)?);
    let (encoding, in_use) = (facts.get::<String>(2)?, facts.get::<bool>(3)?);
    if encoding == "UTF8" {
        return Ok(());
    }
    let trouble = format!(
        "{} has the encoding {encoding}, which is not safe for all text; use one made with \
         `CREATE DATABASE amorphos OWNER {} ENCODING 'UTF8' LOCALE 'C' TEMPLATE template0`",
        place.name, place.role
    );
    if !in_use {
        return Err(Error::Other(trouble));
    }
    tracing::warn!("{trouble}, and move the data there with pg_dump");
    Ok(())
}
