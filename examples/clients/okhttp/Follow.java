import java.io.IOException;
import java.time.Duration;
import java.util.Set;
import java.util.concurrent.ThreadLocalRandom;
import okhttp3.OkHttpClient;
import okhttp3.Request;
import okhttp3.Response;
import okhttp3.sse.EventSource;
import okhttp3.sse.EventSourceListener;
import okhttp3.sse.EventSources;

/** Prints a channel's events with OkHttp, and resumes after any break. */
public final class Follow extends EventSourceListener {
  private String position = "";
  private String farewell;

  @Override
  public void onEvent(EventSource source, String id, String type, String data) {
    switch (type == null ? "message" : type) {
      case "message" -> System.out.println(data);
      case "gap" -> System.out.println("events were lost");
      case "close" -> farewell = data;
      default -> { }
    }
    position = id == null ? position : id;
  }

  /** Follows the channel at the URL that is given. */
  public static void main(String[] args) throws InterruptedException {
    var client = new OkHttpClient.Builder().readTimeout(Duration.ofSeconds(35)).build();
    var follow = new Follow();
    while (follow.farewell == null) {
      var request = new Request.Builder().url(args[0]).header("Accept", "text/event-stream");
      request.header("Last-Event-ID", follow.position);
      try (Response response = client.newCall(request.build()).execute()) {
        if (Set.of(400, 401, 403, 404, 431).contains(response.code())) {
          follow.farewell = response.body().string();
        } else {
          EventSources.processResponse(response, follow);
        }
      } catch (IOException error) {
        System.err.println("reconnecting: " + error);
      }
      Thread.sleep(ThreadLocalRandom.current().nextLong(500, 2000));
    }
    System.err.println(follow.farewell);
    System.exit(1);
  }
}
