// Prints a channel's events with r3labs/sse, and resumes after any break.
package main

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"log"
	"net/http"
	"os"
	"slices"
	"time"

	"github.com/r3labs/sse/v2"
	"gopkg.in/cenkalti/backoff.v1"
)

const patience = 35 * time.Second

// wholeBlocks passes on complete blocks alone, and makes an error of any end and of silence.
func wholeBlocks(body io.ReadCloser) io.ReadCloser {
	reader, writer := io.Pipe()
	go func() {
		defer body.Close()
		watchdog := time.AfterFunc(patience, func() { body.Close() })
		defer watchdog.Stop()
		var block []byte
		for lines := bufio.NewReader(body); ; watchdog.Reset(patience) {
			line, err := lines.ReadBytes('\n')
			if block = append(block, line...); bytes.HasSuffix(block, []byte("\n\n")) {
				_, err = writer.Write(block)
				block = nil
			}
			if err != nil {
				writer.CloseWithError(fmt.Errorf("the stream ended: %v", err))
				return
			}
		}
	}()
	return reader
}

func main() {
	client := sse.NewClient(os.Args[1], sse.ClientMaxBufferSize(16<<20))
	client.Connection.Transport = &http.Transport{Proxy: http.ProxyFromEnvironment, ResponseHeaderTimeout: patience}
	retry := backoff.NewExponentialBackOff()
	retry.MaxElapsedTime = 0
	client.ReconnectStrategy = retry
	client.ResponseValidator = func(_ *sse.Client, response *http.Response) error {
		if response.StatusCode == http.StatusOK {
			response.Body = wholeBlocks(response.Body)
			return nil
		}
		defer response.Body.Close()
		problem, _ := io.ReadAll(response.Body)
		err := fmt.Errorf("%s: %s", response.Status, problem)
		if slices.Contains([]int{400, 401, 403, 404, 431}, response.StatusCode) {
			return backoff.Permanent(err)
		}
		return err
	}
	log.Fatal(client.SubscribeRaw(func(event *sse.Event) {
		switch name := string(event.Event); {
		case name == "" && len(event.Data) > 0:
			fmt.Printf("%s\n", event.Data)
		case name == "ready":
			retry.Reset()
		case name == "gap":
			fmt.Println("events were lost")
		case name == "close":
			log.Fatalf("%s", event.Data)
		}
	}))
}
