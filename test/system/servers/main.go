package main

import (
	"compress/gzip"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
	"log"
	"net/http"
	"os"
	"strings"
	"time"
)

func main() {
	released := make(chan struct{}, 100)

	http.HandleFunc("/file", func(w http.ResponseWriter, r *http.Request) {
		http.ServeFile(w, r, os.Getenv("FILE"))
	})
	http.HandleFunc("/download", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Disposition", `attachment; filename="résumé.pdf"`)
		io.WriteString(w, "%PDF")
	})
	http.HandleFunc("/items/", func(w http.ResponseWriter, r *http.Request) {
		io.WriteString(w, "the items")
	})
	http.HandleFunc("/cookies", func(w http.ResponseWriter, r *http.Request) {
		http.SetCookie(w, &http.Cookie{Name: "a", Value: "1", Expires: time.Unix(4_000_000_000, 0)})
		http.SetCookie(w, &http.Cookie{Name: "b", Value: "2", HttpOnly: true})
		json.NewEncoder(w).Encode(map[string]string{"cookie": r.Header.Get("Cookie")})
	})
	http.HandleFunc("/upload", func(w http.ResponseWriter, r *http.Request) {
		hash := sha256.New()
		io.Copy(hash, r.Body)
		fmt.Fprintf(w, "%x", hash.Sum(nil))
	})
	http.HandleFunc("/refuse", func(w http.ResponseWriter, r *http.Request) {
		w.WriteHeader(http.StatusRequestEntityTooLarge)
		io.WriteString(w, "too large")
	})
	http.HandleFunc("/stream", func(w http.ResponseWriter, r *http.Request) {
		io.WriteString(w, "first")
		w.(http.Flusher).Flush()
		<-released
		io.WriteString(w, "second")
	})
	http.HandleFunc("/release", func(w http.ResponseWriter, r *http.Request) {
		released <- struct{}{}
		w.WriteHeader(http.StatusNoContent)
	})
	http.HandleFunc("/gzip", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Encoding", "gzip")
		zipped := gzip.NewWriter(w)
		io.WriteString(zipped, strings.Repeat("zipped ", 1000))
		zipped.Close()
	})
	http.HandleFunc("/trailers", func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		w.Header().Set("Trailer", "X-Echo")
		w.Write(body)
		w.Header().Set("X-Echo", r.Trailer.Get("X-Sum"))
	})
	log.Fatal(http.ListenAndServe("127.0.0.1:"+os.Getenv("PORT"), nil))
}
