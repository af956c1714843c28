//! A database under another host's name.

use amorphos::Config;
use amorphos::testing::Network;
use tempfile::TempDir;

use super::diary::{WRITE, line, waiting};
use crate::support::federation::name;

#[tokio::test]
async fn a_database_is_not_opened_under_another_name() {
    let (network, folder) = (Network::new(), TempDir::new().unwrap());
    let start = |host| {
        network
            .builder(Config::new(name(host)).data_dir(folder.path()))
            .start()
    };
    let old = start("old.example").await.unwrap();
    old.send(WRITE.at(&name("b.example")), &line(1))
        .await
        .unwrap();
    old.abort().await;
    let error = start("new.example").await.unwrap_err().to_string();
    for words in ["old.example", "new.example", "renamed-from"] {
        assert!(error.contains(words), "{error}");
    }
    assert_eq!(waiting(&start("old.example").await.unwrap()).await.len(), 1);
}
