//! Work whose length an input decides. Nothing is timed: the neighbour must be served while the work is unfinished.

use std::pin::pin;

use crate::rig::{ANONYMOUS, Site, eventually, site::PATH};

#[tokio::test]
async fn the_neighbour_is_served_while_empty_deflate_blocks_are_inflated() {
    let site = Site::with_neighbour(ANONYMOUS, &[]).await;
    let gateway = &site.dev;
    // Four empty blocks of the fixed code in five bytes, six million in all.
    let blocks = [0x02, 0x08, 0x20, 0x80, 0x00].repeat(1_500_000);
    let request = gateway.post(&format!("{PATH}/events")).header("Content-Encoding", "deflate").body(blocks);
    let mut abuse = pin!(request.send());
    let neighbour = async {
        let spent = async || gateway.metric("tidegate_worker_seconds_total", "namespace=\"shop\"").await;
        eventually("it is being inflated", async || spent().await > 0.3).await;
        for _ in 0..10 {
            gateway.serves_the_neighbour().await;
        }
    };
    tokio::select! {
        answer = &mut abuse => panic!("the neighbour waited for {answer:?}"),
        () = neighbour => {}
    }
}
