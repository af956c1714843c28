//! Feeds in a description.

use super::pair;

#[tokio::test]
async fn the_text_shows_the_feeds_that_the_asker_may_read() {
    let feeds = "[[feed]]\nprotocol = 'blog'\nname = 'posts'\nallow = ['a.example']\n\
        [[feed]]\nprotocol = 'blog'\nname = 'drafts'\n";
    let (a, _b) = pair(feeds, &[]).await;
    let shown = a.run(&["describe", "b.example", "blog"]).await;
    assert_eq!(shown.ok(), "feeds:\n  blog posts");
    let all = a.run(&["describe", "b.example"]).await;
    assert!(all.ok().ends_with("\n\nfeeds:\n  blog posts"), "{all:?}");
}
