//! Keeps files in S3. The server and the login come from the usual `AWS_…` variables. The operator
//! chose that server, so the address policy is not for it.

use std::sync::Arc;
use std::time::Duration;

use object_store::aws::AmazonS3Builder;
use object_store::client::{HttpClient, HttpConnector};
use object_store::prefix::PrefixStore;
use object_store::{ClientOptions, RetryConfig};
use url::Url;

use super::objects::{Objects, unusable};
use crate::base::Error;
use crate::net::{self, Pem};

/// S3 takes no smaller part, and no more parts.
const SMALLEST_PART: usize = 5 << 20;
const MOST_PARTS: u64 = 10_000;

/// The client that `object_store` would make needs a default crypto provider, and cuts off long reads.
#[derive(Debug)]
struct Connector(reqwest::Client);

impl HttpConnector for Connector {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.0.clone()))
    }
}

/// Makes no request.
pub(super) fn objects(url: &Url, trusted: &[Pem], file_bytes: u64) -> Result<Objects, Error> {
    let client = reqwest::Client::builder()
        .tls_backend_preconfigured(net::client_config(trusted, None).map_err(unusable)?)
        .redirect(reqwest::redirect::Policy::none())
        .no_proxy()
        .connect_timeout(Duration::from_secs(5))
        .read_timeout(Duration::from_secs(120));
    let retry = RetryConfig {
        max_retries: 4,
        ..Default::default()
    };
    let bucket = AmazonS3Builder::from_env()
        .with_bucket_name(url.host_str().unwrap_or_default())
        .with_http_connector(Connector(client.build().map_err(unusable)?))
        .with_retry(retry);
    let prefix = object_store::path::Path::from_url_path(url.path()).map_err(unusable)?;
    Ok(Objects {
        store: Arc::new(PrefixStore::new(bucket.build().map_err(unusable)?, prefix)),
        folder: None,
        part_bytes: SMALLEST_PART.max(file_bytes.min(5 << 40).div_ceil(MOST_PARTS) as usize),
    })
}
